"""Puts a made-up request through the real gate, with parts that spend and record nothing."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from gateway.config import Config
from gateway.core import verdicts
from gateway.core.buckets import Levels
from gateway.core.errors import Refusal
from gateway.core.failures import StoreUnavailableError
from gateway.core.rates import Quota, Rate
from gateway.core.records import Grant, Tenant
from gateway.proxy.call import Call
from gateway.proxy.callers import MALFORMED_TOKEN, Callers
from gateway.proxy.gate import Gate
from gateway.stores.directory import Directory
from gateway.stores.opening import Stores

_PASSED: verdicts.Verdict = (verdicts.PASSED, 0, 0, 0, 0)
_OUTCOMES = (verdicts.TOKEN_RATE, verdicts.TENANT_RATE, verdicts.TOKEN_QUOTA, verdicts.TENANT_QUOTA)


class NamedToken(NamedTuple):
    """Stands for the token that the request would carry, since nobody has kept the secret."""

    digest: bytes
    is_foreign: bool


@dataclass
class Rehearsal:
    call: Call
    refusal: Refusal | None = None
    levels: Levels | None = None
    """None if the gate did not get as far as a token's limits."""
    counted_in: Literal["redis", "server", "workers"] = "redis"
    """Where the buckets are. Only those in Redis can be read from here; others show as full."""


async def rehearse(
    config: Config, stores: Stores, call: Call, token: NamedToken | None
) -> Rehearsal:
    rehearsal = Rehearsal(call, counted_in="server" if stores.redis is None else "redis")
    directory = Directory(stores, max_stale=config.auth.max_stale, cache_size=1)
    await directory.start()
    try:
        callers = Callers(directory) if token is None else _NamedCaller(directory, token)
        gate = Gate(callers, directory, _Onlooker(config, stores, rehearsal))
        without_jwt = config.auth.model_copy(update={"jwt": None})  # Or it would fetch keys.
        gate.reconfigure(config.model_copy(update={"auth": without_jwt}))
        rehearsal.refusal = await gate.admit(call)
    finally:
        await directory.close()
    return rehearsal


class _NamedCaller(Callers):
    def __init__(self, directory: Directory, token: NamedToken) -> None:
        super().__init__(directory)
        self._token = token

    def identify(self, call: Call) -> None:
        call.digest = self._token.digest

    async def find(self, call: Call) -> Grant | Refusal:
        if self._token.is_foreign and not self._legacy:
            return MALFORMED_TOKEN
        return await self.find_again(call, None)


class _Onlooker:
    """A limiter that reads the levels, and takes nothing."""

    def __init__(self, config: Config, stores: Stores, rehearsal: Rehearsal) -> None:
        self._stores = stores
        self._rehearsal = rehearsal
        self._refuses_alone = config.limits.on_redis_error == "refuse"

    async def check(
        self,
        tenant: Tenant,
        bucket: str,
        token_rate: Rate,
        token_quota: Quota | None,
        tenant_rate: Rate,
        cost: int,
    ) -> verdicts.Verdict:
        if not bucket:
            return _PASSED  # Only a proof of freshness, and the records were read just now.
        limits = tenant, bucket, token_rate, token_quota, tenant_rate
        try:
            levels = await self._stores.limiter.peek(*limits)
        except StoreUnavailableError:
            if self._refuses_alone and cost:
                return verdicts.UNAVAILABLE, 0, 0, 0, 0
            levels = await self._stores.local_limiter.peek(*limits)
            self._rehearsal.counted_in = "workers"
        self._rehearsal.levels = levels
        for outcome, level in zip(_OUTCOMES, levels, strict=True):
            if level is not None and level.remaining < cost:
                return outcome, level.limit, level.remaining, level.reset, 0
        return _PASSED

    async def take(self, name: str, rate: Rate, cost: int = 1) -> verdicts.Verdict:
        verdict = await self._stores.limiter.take(name, rate, 0)
        outcome, limit, remaining, reset, _ = verdict
        if outcome == verdicts.PASSED and limit and remaining < cost:
            return verdicts.TOKEN_RATE, limit, remaining, reset, 0
        return verdict
