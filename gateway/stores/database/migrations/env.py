"""Alembic's entry point. It joins the caller's transaction, which holds the schema lock."""

from alembic import context

from gateway.stores.database.revisions import VERSION_TABLE

context.configure(connection=context.config.attributes["connection"], version_table=VERSION_TABLE)
context.run_migrations()
