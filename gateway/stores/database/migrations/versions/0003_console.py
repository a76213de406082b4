"""Console users, one-time links and sign-in sessions."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    op.create_table(
        "users",
        sa.Column("number", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), primary_key=True),
        sa.Column("id", sa.Text, nullable=False, unique=True),
        sa.Column("tenant", sa.Text, sa.ForeignKey("tenants.slug"), nullable=False),
        sa.Column("email", sa.Text),
        sa.Column("subject", sa.Text),
        sa.Column("role", sa.Text, nullable=False),
        sa.Column("created_at", sa.Double, nullable=False),
        sa.Column("created_by", sa.Text, nullable=False),
        sa.Column("last_sign_in_at", sa.Double),
        sa.Index("ix_users_listed", "tenant", "number"),
        sa.Index("ix_users_by_email", "email", "tenant", unique=True),
        sa.Index("ix_users_by_subject", "subject", "tenant", unique=True),
    )
    op.create_table(
        "console_links",
        sa.Column("digest", sa.LargeBinary, primary_key=True),
        sa.Column("id", sa.Text, nullable=False),
        sa.Column("tenant", sa.Text, sa.ForeignKey("tenants.slug"), nullable=False),
        sa.Column("user_id", sa.Text, sa.ForeignKey("users.id", ondelete="CASCADE"), index=True),
        sa.Column("guest_role", sa.Text),
        sa.Column("expires_at", sa.Double, nullable=False, index=True),
    )
    op.create_table(
        "console_sessions",
        sa.Column("digest", sa.LargeBinary, primary_key=True),
        sa.Column("tenant", sa.Text, sa.ForeignKey("tenants.slug"), nullable=False),
        sa.Column("user_id", sa.Text, sa.ForeignKey("users.id", ondelete="CASCADE"), index=True),
        sa.Column("guest_id", sa.Text),
        sa.Column("guest_role", sa.Text),
        sa.Column("proven_subject", sa.Text),
        sa.Column("proven_email", sa.Text),
        sa.Column("expires_at", sa.Double, nullable=False, index=True),
    )
    op.create_table(
        "console_forms",
        sa.Column(
            "session",
            sa.LargeBinary,
            sa.ForeignKey("console_sessions.digest", ondelete="CASCADE"),
            primary_key=True,
        ),
        sa.Column("digest", sa.LargeBinary, primary_key=True),
    )
