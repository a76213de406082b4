"""The writing side of the change feed: lock a tenant, then give it its next version."""

import time
from collections.abc import Collection
from dataclasses import replace

from sqlalchemy import case, delete, insert, select, update
from sqlalchemy.ext.asyncio import AsyncConnection

from gateway.core.records import Change, Tenant
from gateway.stores.database.encoding import decode_tenant, encode_settings
from gateway.stores.database.schema import change_counter, changes, tenants

KEPT_CHANGES = 300
MOST_LISTED_DIGESTS = 500


async def lock_tenant(conn: AsyncConnection, slug: str) -> Tenant | None:
    """Read a tenant, and make all others who would change it or its tokens wait for the commit."""
    query = select(tenants).where(tenants.c.slug == slug).with_for_update(key_share=True)
    row = (await conn.execute(query)).first()
    return None if row is None else decode_tenant(row)


async def advance(
    conn: AsyncConnection, tenant: Tenant, digests: Collection[bytes] | None, above: int = 0
) -> Change:
    """Store a locked tenant under a new version. Call it last: all tenants share its counter."""
    # Following the clock keeps a database that was restored from reusing a number.
    clock = time.time_ns() // 1000
    version = max(tenant.version + 1, above + 1, clock)
    listed = None if digests is None or len(digests) > MOST_LISTED_DIGESTS else tuple(digests)
    await conn.execute(
        insert(changes).values(
            tenant=tenant.slug,
            version=version,
            previous_version=tenant.version,
            digests=None if listed is None else b"".join(listed),
        )
    )
    own = changes.c.tenant == tenant.slug
    newest_first = select(changes.c.version).where(own).order_by(changes.c.version.desc())
    too_old = newest_first.offset(KEPT_CHANGES).limit(1).correlate(None).scalar_subquery()
    await conn.execute(delete(changes).where(own, changes.c.version <= too_old))
    counter = change_counter.c.value
    following = case((counter >= clock, counter + 1), else_=clock)
    sequence = await conn.scalar(update(change_counter).values(value=following).returning(counter))
    await conn.execute(
        update(tenants)
        .where(tenants.c.slug == tenant.slug)
        .values(version=version, sequence=sequence, settings=encode_settings(tenant))
    )
    return Change(replace(tenant, version=version), tenant.version, listed)
