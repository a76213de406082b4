"""Tenants, tokens, management events and the change feed."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None

_SERIAL = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
_BYTE_ORDERED = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def upgrade() -> None:
    op.create_table(
        "tenants",
        sa.Column("slug", sa.Text, primary_key=True),
        sa.Column("version", sa.BigInteger, nullable=False),
        sa.Column("sequence", sa.BigInteger, nullable=False, index=True),
        sa.Column("settings", sa.Text, nullable=False),
        sa.Column("created_at", sa.Double, nullable=False),
    )
    op.create_table("change_counter", sa.Column("value", sa.BigInteger, nullable=False))
    op.execute("INSERT INTO change_counter (value) VALUES (0)")
    op.create_table(
        "changes",
        sa.Column("tenant", sa.Text, sa.ForeignKey("tenants.slug"), primary_key=True),
        sa.Column("version", sa.BigInteger, primary_key=True),
        sa.Column("previous_version", sa.BigInteger, nullable=False),
        sa.Column("digests", sa.LargeBinary),
    )
    op.create_table(
        "tokens",
        sa.Column("number", _SERIAL, primary_key=True),
        sa.Column("id", sa.Text, nullable=False, unique=True),
        sa.Column("digest", sa.LargeBinary, nullable=False, unique=True),
        sa.Column("tenant", sa.Text, sa.ForeignKey("tenants.slug"), nullable=False),
        sa.Column("name", sa.Text, nullable=False),
        sa.Column("display_prefix", sa.Text, nullable=False),
        sa.Column("search_text", _BYTE_ORDERED, nullable=False),
        sa.Column("rights", sa.Text, nullable=False),
        sa.Column("bucket", sa.Text, nullable=False),
        sa.Column("owner", sa.Text),
        sa.Column("created_at", sa.Double, nullable=False),
        sa.Column("created_by", sa.Text, nullable=False),
        sa.Column("expires_at", sa.Double, index=True),
        sa.Column("revoked_at", sa.Double),
        sa.Column("retires_at", sa.Double),
        sa.Column("rotated_from", sa.Text),
        sa.Column("rotated_to", sa.Text),
        sa.Index("ix_tokens_listed", "tenant", "number"),
        sa.Index("ix_tokens_owned", "tenant", "owner", "number"),
        sa.Index("ix_tokens_counted", "tenant", "owner", "revoked_at", "expires_at"),
        sa.Index("ix_tokens_searched", "tenant", "search_text"),
        sa.Index("ix_tokens_prefixed", "tenant", "display_prefix"),
        sa.Index("ix_tokens_rotated", "bucket", "tenant"),
    )
    op.create_table(
        "token_makers",
        sa.Column("maker", sa.Text, primary_key=True),
        sa.Column("made", sa.Text, primary_key=True),
    )
    op.create_table("deleted_tokens", sa.Column("digest", sa.LargeBinary, primary_key=True))
    op.create_table(
        "token_activity",
        sa.Column("token_id", sa.Text, primary_key=True),
        sa.Column("last_used_at", sa.Double),
        sa.Column("last_used_ip", sa.Text),
        sa.Column("usage_count", sa.BigInteger, nullable=False),
    )
    op.create_table(
        "events",
        sa.Column("id", _SERIAL, primary_key=True),
        sa.Column("time", sa.Double, nullable=False),
        sa.Column("tenant", sa.Text, nullable=False),
        sa.Column("event", sa.Text, nullable=False),
        sa.Column("actor", sa.Text, nullable=False),
        sa.Column("token_id", sa.Text),
        sa.Column("details", sa.Text, nullable=False),
        sa.Index("ix_events_listed", "tenant", "id"),
        sa.Index("ix_events_of_token", "token_id", "tenant", "id"),
    )
