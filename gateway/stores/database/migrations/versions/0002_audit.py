"""Audit rows, usage figures and the archive's manifest."""

import secrets
from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"

_KEY = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")
_REQUEST_ID = sa.Text().with_variant(sa.Uuid(as_uuid=False), "postgresql")
_COUNTS = sa.JSON().with_variant(sa.ARRAY(sa.BigInteger), "postgresql")

_TALLY = """
CREATE FUNCTION audit_tally(buckets integer[]) RETURNS bigint[]
LANGUAGE plpgsql IMMUTABLE STRICT AS $$
DECLARE
    counts bigint[] := '{}';
    bucket integer;
BEGIN
    FOREACH bucket IN ARRAY buckets LOOP
        counts[bucket] := coalesce(counts[bucket], 0) + 1;
    END LOOP;
    RETURN counts;
END $$
"""
_ADD = """
CREATE FUNCTION audit_add(counts bigint[], more bigint[]) RETURNS bigint[]
LANGUAGE plpgsql IMMUTABLE STRICT AS $$
BEGIN
    FOR bucket IN array_lower(more, 1) .. array_upper(more, 1) LOOP
        IF more[bucket] IS NOT NULL THEN
            counts[bucket] := coalesce(counts[bucket], 0) + more[bucket];
        END IF;
    END LOOP;
    RETURN counts;
END $$
"""


def _required(kind: sa.types.TypeEngine[Any], names: str) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind, nullable=False) for name in names.split()]


def upgrade() -> None:
    op.create_table(
        "audit_rows",
        sa.Column("request_id", _REQUEST_ID, primary_key=True),
        *_required(sa.BigInteger(), "time_ms response_time_us bytes_in bytes_out"),
        sa.Column("status", sa.SmallInteger, nullable=False),
        *_required(_KEY, "tenant token_id"),
        *_required(sa.Text(), "method path route code reason source_ip user_agent correlation_id"),
        sa.Index("ix_audit_rows_of_tenant", "tenant", "request_id"),
        sa.Index("ix_audit_rows_of_token", "token_id", "request_id"),
        sa.Index(
            "ix_audit_rows_limited",
            "tenant",
            "status",
            "request_id",
            postgresql_where=sa.text("status = 429"),
            sqlite_where=sa.text("status = 429"),
        ),
        postgresql_partition_by="RANGE (request_id)",
        sqlite_with_rowid=False,
    )
    op.create_table(
        "audit_segments",
        sa.Column("name", _KEY, primary_key=True),
        sa.Column("delivered", sa.BigInteger, nullable=False),
    )
    op.create_table(
        "audit_usage",
        sa.Column("tenant", _KEY, primary_key=True),
        sa.Column("token_id", _KEY, primary_key=True),
        sa.Column("day", sa.Integer, primary_key=True),
        *_required(sa.BigInteger(), "ok client_error refused limited failed abandoned"),
        sa.Column("latency", _COUNTS, nullable=False),
    )
    op.create_table(
        "audit_files",
        sa.Column("id", _KEY, primary_key=True),
        sa.Column("state", sa.Text, nullable=False),
        sa.Column("tenant", _KEY, nullable=False),
        sa.Column("day", sa.Integer, nullable=False),
        sa.Column("key", _KEY, nullable=False, unique=True),
        *_required(_KEY, "first_id last_id"),
        sa.Column("row_count", sa.Integer, nullable=False),
        sa.Column("size", sa.BigInteger, nullable=False),
        sa.Column("sha256", sa.Text, nullable=False),
        sa.Column("created_at", sa.Double, nullable=False),
        sa.Index("ix_audit_files_of_tenant", "tenant", "day", "id"),
        sa.Index("ix_audit_files_by_state", "state", "day"),
    )
    link_key = op.create_table("audit_link_key", sa.Column("key", sa.LargeBinary, nullable=False))
    op.bulk_insert(link_key, [{"key": secrets.token_bytes(32)}])
    if op.get_context().dialect.name == "postgresql":
        op.execute(_TALLY)
        op.execute(_ADD)
        # Room on each page lets a day's row be updated without touching the index.
        op.execute("ALTER TABLE audit_usage SET (fillfactor = 70)")
