"""What workers read: tenants, what changed, and the tokens behind digests."""

import time
from collections.abc import Iterable
from dataclasses import replace
from functools import cache
from math import inf
from sys import intern
from typing import Any

from sqlalchemy import bindparam, func, select
from sqlalchemy.ext.asyncio import AsyncConnection

from gateway.core.failures import GatewayError
from gateway.core.records import Change, Grant, Tenant
from gateway.stores.database.database import Database
from gateway.stores.database.encoding import decode_rights, decode_tenant
from gateway.stores.database.schema import change_counter, changes, tenants, tokens
from gateway.stores.database.versions import advance, lock_tenant

_DIGEST_SIZE = 32
_SEQUENCE = select(change_counter.c.value)
_ALL_GRANTS = select(
    tokens.c.digest,
    tokens.c.id,
    tokens.c.tenant,
    tokens.c.rights,
    tokens.c.bucket,
    tokens.c.owner,
    tokens.c.expires_at,
    tokens.c.revoked_at,
    tokens.c.retires_at,
    tenants.c.version,
).join_from(tokens, tenants)
_GRANTS = _ALL_GRANTS.where(tokens.c.digest.in_(bindparam("digests", expanding=True)))
# One parameter, however many digests: they travel joined end to end.
_AMONG_JOINED = (
    f"WHERE digest = ANY(ARRAY(SELECT substring($1::bytea FROM start FOR {_DIGEST_SIZE})"
    f" FROM generate_series(1, length($1::bytea), {_DIGEST_SIZE}) AS start))"
)
_as_text = cache(str)


async def read_tenants(db: Database, after_sequence: int) -> tuple[list[Tenant], int]:
    """The tenants changed since `after_sequence` (0 for all), and the number to ask with next.

    A database that has gone back in time gives all its tenants, and a lower number.
    """
    async with db.reading() as conn:
        if db.dialect == "postgresql":
            [(sequence,)] = await _fetch_directly(conn, _as_text(_SEQUENCE))
        else:
            sequence = (await conn.execute(_SEQUENCE)).scalar_one()
        if sequence == after_sequence:
            return [], sequence
        since = after_sequence if sequence > after_sequence else 0
        rows = await conn.execute(select(tenants).where(tenants.c.sequence > since))
    return [decode_tenant(row) for row in rows], sequence


async def read_tenant(db: Database, slug: str) -> Tenant | None:
    async with db.reading() as conn:
        row = (await conn.execute(select(tenants).where(tenants.c.slug == slug))).first()
    return None if row is None else decode_tenant(row)


async def read_changes(db: Database, tenant: Tenant, after_version: int) -> list[Change]:
    """An unbroken chain from `after_version` to `tenant.version`, each with today's settings.

    Where the history no longer reaches that far, it is one step in which anything may have changed.
    """
    if after_version == tenant.version:
        return []
    query = (
        select(changes)
        .where(
            changes.c.tenant == tenant.slug,
            changes.c.version > after_version,
            changes.c.version <= tenant.version,
        )
        .order_by(changes.c.version)
    )
    async with db.reading() as conn:
        rows = (await conn.execute(query)).all()
    if not rows or (rows[0].previous_version, rows[-1].version) != (after_version, tenant.version):
        return [Change(tenant, after_version, None)]
    return [
        Change(replace(tenant, version=row.version), row.previous_version, _split(row.digests))
        for row in rows
    ]


async def read_grants(db: Database, digests: Iterable[bytes]) -> dict[bytes, Grant]:
    """Up to 30,000 at once. One statement, so each token is read with its tenant's version."""
    async with db.reading() as conn:
        if db.dialect == "postgresql":
            query = f"{_as_text(_ALL_GRANTS)} {_AMONG_JOINED}"
            rows = await _fetch_directly(conn, query, b"".join(digests))
        else:
            rows = (await conn.execute(_GRANTS, {"digests": list(digests)})).all()
    return {
        digest: Grant(
            id_,
            intern(tenant),
            decode_rights(rights),
            id_ if bucket == id_ else bucket,  # One string to keep, and not two.
            owner,
            inf if expires is None else expires,
            revoked is not None,
            inf if retires is None else retires,
            version,
        )
        for digest, id_, tenant, rights, bucket, owner, expires, revoked, retires, version in rows
    }


async def reassert(db: Database, slug: str, above: int) -> Change:
    """Move a tenant past a version that only a cache remembers, so that the database prevails."""
    async with db.transaction() as conn:
        tenant = await lock_tenant(conn, slug)
        if tenant is None:
            raise GatewayError(f"The database has no tenant '{slug}'.")
        return await advance(conn, tenant, None, above)


async def count_expiring(db: Database, before: float) -> int:
    """Live tokens that expire before that time, leaving out those already replaced."""
    query = select(func.count()).where(
        tokens.c.expires_at > time.time(),
        tokens.c.expires_at <= before,
        tokens.c.revoked_at.is_(None),
        tokens.c.retires_at.is_(None),
    )
    async with db.reading() as conn:
        return (await conn.execute(query)).scalar_one()


async def _fetch_directly(conn: AsyncConnection, sql: str, *values: object) -> Any:
    """Straight to asyncpg and with no transaction, for the queries that any stranger can cause."""
    driver: Any = (await conn.get_raw_connection()).driver_connection
    return await driver.fetch(sql, *values)


def _split(joined: bytes | None) -> tuple[bytes, ...] | None:
    if joined is None:
        return None
    return tuple(joined[at : at + _DIGEST_SIZE] for at in range(0, len(joined), _DIGEST_SIZE))
