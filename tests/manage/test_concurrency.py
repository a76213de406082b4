"""Races, each side on connections of its own."""

import asyncio

import pytest

from gateway.manage.access import Permission, changing
from gateway.manage.errors import ConflictError, ManageError, UnauthenticatedError
from gateway.manage.fields import parse
from gateway.manage.models import TenantCreate
from gateway.manage.tenants import create_tenant
from gateway.stores.database.feed import read_tenants
from gateway.stores.database.schema import tokens
from tests.manage.desk import MANAGING


@pytest.fixture
async def rivals(desk, open_desk):
    return [await open_desk(desk.slug) for _ in range(4)]


async def winners(calls, refusal):
    results = await asyncio.gather(*calls, return_exceptions=True)
    failures = [result for result in results if isinstance(result, BaseException)]
    assert all(isinstance(failure, refusal) for failure in failures), failures
    return [result for result in results if not isinstance(result, BaseException)]


@pytest.mark.parametrize("overlap", ["0s", "1h"])
async def test_concurrent_rotations_give_one_successor(desk, rivals, overlap):
    token = await desk.create()
    calls = (rival.rotate(token, overlap=overlap) for rival in rivals * 3)
    [successor] = await winners(calls, ConflictError)
    assert {each.id for each in await desk.tokens()} == {token.id, successor.id}


@pytest.mark.parametrize("owner", ["ada", None])
async def test_concurrent_creations_respect_the_cap(desk, rivals, owner):
    await desk.change_tenant(max_tokens=5)
    made = await winners((rival.create(owner=owner) for rival in rivals * 5), ConflictError)
    assert len(made) == len(await desk.tokens()) == 5


async def test_one_of_several_creations_of_a_tenant_wins(desk, rivals):
    request = parse(TenantCreate, {"slug": f"{desk.slug}-x"})
    calls = (create_tenant(rival.context, request) for rival in rivals)
    assert len(await winners(calls, ConflictError)) == 1


@pytest.mark.parametrize("how", ["all", "cascade"])
async def test_nothing_that_a_token_makes_outlives_its_revocation(desk, rivals, how):
    await desk.change_tenant(max_tokens=100_000)
    maker = await desk.create(scopes=MANAGING)
    under_way = asyncio.Event()

    async def make_until_refused(rival):
        while True:
            await rival.as_token(maker).create()
            under_way.set()
            await asyncio.sleep(0.02)  # SQLite's writers poll, so leave a gap for the revocation.

    racing = asyncio.ensure_future(winners(map(make_until_refused, rivals), UnauthenticatedError))
    await under_way.wait()
    await (desk.revoke_all() if how == "all" else desk.revoke(maker, cascade=True))
    await racing
    assert len(await desk.tokens()) > 1
    assert await desk.tokens(status="active") == []


async def test_a_call_that_waits_for_the_lock_sees_its_token_revoked(desk, rivals):
    maker = await desk.create(scopes=MANAGING)
    context = desk.context
    async with changing(context.stores, context.caller, desk.slug, Permission.OPERATE) as edit:
        waiting = asyncio.ensure_future(rivals[0].as_token(maker).create())
        done, _ = await asyncio.wait([waiting], timeout=0.3)
        assert not done
        await edit.conn.execute(tokens.update().filter_by(id=maker.id).values(revoked_at=1))
    with pytest.raises(UnauthenticatedError):
        await waiting


async def test_a_follower_of_the_feed_misses_no_concurrent_change(desk, rivals):
    desks = [await rival.in_new_tenant() for rival in rivals]
    seen, sequence = {}, 0

    async def change(each):
        for cap in range(1, 11):
            await each.change_tenant(max_tokens=cap)

    writers = asyncio.ensure_future(winners(map(change, desks), ManageError))
    finished = False
    while not finished:
        finished = writers.done()
        changed, sequence = await read_tenants(desk.database, sequence)
        seen |= {tenant.slug: tenant.max_tokens for tenant in changed}
    await writers
    assert [seen[each.slug] for each in desks] == [10] * len(desks)
