import time

import pytest

from gateway.core.records import Tenant
from gateway.stores.database import Database, feed, versions
from gateway.stores.database.encoding import encode_settings
from gateway.stores.database.schema import tenants


@pytest.fixture
async def database(backend, tmp_path):
    database = Database(backend.database, tmp_path)
    await database.prepare()
    async with database.transaction() as conn:
        for slug in ("acme", "globex"):
            row = {"version": 0, "sequence": 0, "created_at": 0}
            await conn.execute(
                tenants.insert(), row | {"slug": slug, "settings": encode_settings(Tenant(slug))}
            )
    yield database
    await database.close()


async def step(database, slug, digests):
    async with database.transaction() as conn:
        return await versions.advance(conn, await versions.lock_tenant(conn, slug), digests)


async def test_only_changed_tenants_are_read_unless_the_database_went_back(database):
    acme = await step(database, "acme", [])
    _, sequence = await feed.read_tenants(database, 0)
    globex = await step(database, "globex", [])
    changed, later = await feed.read_tenants(database, sequence)
    assert changed == [globex.tenant]
    assert await feed.read_tenants(database, later) == ([], later)
    everyone, lower = await feed.read_tenants(database, later + 1)
    assert (set(everyone), lower) == ({acme.tenant, globex.tenant}, later)


async def test_changes_form_a_chain_or_say_that_anything_changed(database, monkeypatch):
    monkeypatch.setattr(versions, "KEPT_CHANGES", 3)
    steps = [await step(database, "acme", [bytes([n]) * 32] * n) for n in range(5)]
    latest = steps[-1].tenant
    assert await feed.read_changes(database, latest, steps[1].tenant.version) == steps[2:]
    [unknown] = await feed.read_changes(database, latest, steps[0].tenant.version)
    assert (unknown.previous_version, unknown.digests) == (steps[0].tenant.version, None)


async def test_versions_follow_the_clock_and_pass_any_that_a_cache_remembers(database):
    began = time.time_ns() // 1000
    assert (await step(database, "acme", [])).tenant.version >= began
    ahead = began * 2
    reasserted = await feed.reassert(database, "acme", ahead)
    assert (reasserted.tenant.version, reasserted.digests) == (ahead + 1, None)
    assert (await step(database, "acme", [])).tenant.version == ahead + 2
