"""The source of truth: one set of tables and queries, on SQLite or on PostgreSQL."""

from gateway.stores.database.database import Database

__all__ = ["Database"]
