"""Follows the database's change feed, and passes on to Redis whatever it missed or lost."""

import asyncio
import logging
import time
from functools import partial
from math import inf

from gateway.core.records import Change, Tenant
from gateway.stores.batching import Batcher
from gateway.stores.database import feed
from gateway.stores.database_watch import DatabaseWatch
from gateway.stores.opening import Stores
from gateway.stores.view import View

log = logging.getLogger(__name__)

_GAP = 0.02
_SYNC_CHUNK = 200


class Follower:
    def __init__(self, stores: Stores, view: View, watch: DatabaseWatch) -> None:
        self._stores, self._view, self._watch = stores, view, watch
        self.reads: Batcher[None, None] = Batcher(self._read, _GAP)
        self.read_at = -inf
        """When the last read that succeeded began, on the monotonic clock."""
        self._sequence = 0
        self._read_all = True
        self._claims: dict[str, int] = {}
        self._synced_with: int | None = None

    async def refresh(self) -> None:
        """Return once the view holds all that was committed before the call."""
        if self._watch.hung:
            await self._watch.raise_if_still_hung()
        await self.reads.get(None)

    def doubt(self) -> None:
        """Compare every tenant next time: the database may have been restored from a backup."""
        self._read_all = True

    def note_claim(self, slug: str, version: int) -> None:
        """Redis holds this version. The next read finds it in the database, or overrules it."""
        self._claims[slug] = max(version, self._claims.get(slug, 0))

    async def sync_redis(self) -> bool:
        """After each new connection, since that Redis may be empty or old. True once in step."""
        redis, cache = self._stores.redis, self._stores.cache
        if redis is None or not redis.is_up:
            return False
        generation = redis.generation
        if self._synced_with != generation:
            slugs, tenants = list(self._view.tenants), self._view.tenants
            for start in range(0, len(slugs), _SYNC_CHUNK):
                chunk = [tenants[s] for s in slugs[start : start + _SYNC_CHUNK] if s in tenants]
                pushes = (cache.publish(Change(tenant, 0, None)) for tenant in chunk)
                if not all(await asyncio.gather(*pushes)):
                    return False
            self._synced_with = generation
        return True

    async def _read(self, _: list[None]) -> dict[None, None]:
        began, stamps = time.monotonic(), self._stores.stamps
        snapshot = b"" if stamps is None else stamps.snapshot()
        everything, self._read_all = self._read_all, False
        try:
            await self._follow(everything)
        except BaseException:
            self.doubt()
            raise
        self.read_at = began
        if stamps is not None:
            stamps.acknowledge(snapshot)
        return {}

    async def _follow(self, everything: bool) -> None:
        view, database = self._view, self._stores.database
        # Only a version known before the read began can show that the database went back.
        expected = dict(self._claims)
        after = 0 if everything else self._sequence
        if everything:
            for slug, known in view.tenants.items():
                expected[slug] = max(known.version, expected.get(slug, 0))
        changed, sequence = await self._watch.read(partial(feed.read_tenants, database, after))
        if sequence < after:
            await self._follow(everything=True)
            return

        stored = {tenant.slug: tenant.version for tenant in changed}
        for tenant in changed:
            swept = view.swept.get(tenant.slug, 0)
            if tenant.version < swept:
                expected[tenant.slug] = max(swept, expected.get(tenant.slug, 0))
            elif tenant.version > swept:
                await self._advance(tenant, swept)
        for slug, version in expected.items():
            found = stored.get(slug, 0 if everything else view.swept.get(slug, 0))
            if found < version:
                await self._overrule(slug, version, exists=found > 0)
            if self._claims.get(slug, inf) <= version:
                del self._claims[slug]
        self._sequence = sequence

    async def _advance(self, tenant: Tenant, swept: int) -> None:
        if self.read_at == -inf and not swept:
            self._view.sweep(Change(tenant, 0, None))
            self._synced_with = None  # The first load reaches Redis in the background.
        elif not swept:
            await self._apply([Change(tenant, 0, None)])
        else:
            query = partial(feed.read_changes, self._stores.database, tenant, swept)
            await self._apply(await self._watch.read(query))

    async def _overrule(self, slug: str, version: int, *, exists: bool) -> None:
        if exists:
            log.warning("Tenant %s is older in the database than in a cache; dropping that", slug)
            query = partial(feed.reassert, self._stores.database, slug, version)
            await self._apply([await self._watch.read(query)])
        elif slug in self._view.tenants:
            log.warning("Tenant %s is no longer in the database", slug)
            self._view.drop(slug)

    async def _apply(self, changes: list[Change]) -> None:
        # Redis first, or this worker's own requests would find it behind.
        cache = self._stores.redis_cache
        if cache is not None and not all(await asyncio.gather(*map(cache.publish, changes))):
            self._synced_with = None
        for change in changes:
            self._view.sweep(change)
