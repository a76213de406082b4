"""The decision: may this request pass? It runs the rules of `core` against the stores."""

from collections.abc import Awaitable
from typing import Protocol

from gateway.config import Config
from gateway.core import verdicts
from gateway.core.decision import (
    judge_cost,
    judge_tenant,
    judge_token,
    limit_refusal,
    only_observe,
)
from gateway.core.errors import Code, Refusal
from gateway.core.failures import StoreUnavailableError
from gateway.core.rates import RATE_OFF, Quota, Rate
from gateway.core.records import Grant, Tenant
from gateway.core.routes import Match, Routing
from gateway.proxy.call import Call
from gateway.proxy.callers import Callers
from gateway.proxy.placement import find_routing, note_routing
from gateway.proxy.upload import BODY_TOO_LARGE
from gateway.stores.directory import Directory

STORES_DOWN = Refusal(Code.SERVICE_UNAVAILABLE, "stores_down", retry_after=1)

_LIMITER_DOWN = Refusal(Code.SERVICE_UNAVAILABLE, "limiter_down", retry_after=1)
_KEEPS_CHANGING = Refusal(Code.SERVICE_UNAVAILABLE, "records_keep_changing", retry_after=1)
_NOT_FOR_QUERIES = Refusal(Code.TOKEN_IN_QUERY, "token_not_for_queries")

_MOST_DECISIONS = 10


class Spending(Protocol):
    """The part of `stores.interfaces.Limiter` that a decision uses."""

    def check(
        self,
        tenant: Tenant,
        bucket: str,
        rate: Rate,
        quota: Quota | None,
        ceiling: Rate,
        cost: int,
        /,
    ) -> Awaitable[verdicts.Verdict]: ...

    async def take(self, name: str, rate: Rate, cost: int, /) -> verdicts.Verdict: ...


class Gate:
    """`reconfigure` comes first."""

    def __init__(self, callers: Callers, directory: Directory, limiter: Spending) -> None:
        self.callers = callers
        self._directory = directory
        self._limiter = limiter

    def reconfigure(self, config: Config) -> None:
        self.callers.reconfigure(config)
        self._routes = config.route_table
        self._token_rate = config.limits.token
        self._tenant_rate = config.limits.tenant

    async def admit(self, call: Call, given: Routing | None = None) -> Refusal | None:
        """Make every check in order and spend the request's cost. None lets it pass.

        Records come from this worker's cache. The call that takes from the buckets also proves
        them current; if they were not, it spends nothing and the request is judged again.
        """
        routing = given or find_routing(call, self._routes)
        if isinstance(routing, Refusal):
            return routing
        cost = note_routing(call, routing)
        misplaced = self.callers.read_query(call, routing) if call.query else None

        try:
            for _ in range(_MOST_DECISIONS):
                refusal = await self._judge(call, routing, misplaced)
                tenant, grant = call.tenant, call.grant
                if tenant is None:
                    break
                if refusal is None and cost > 1 and grant is not None:
                    refusal = self._judge_cost(call, tenant, grant, cost)
                if refusal is None and grant is not None:
                    token_rate = grant.rights.rate or self._token_rate
                    tenant_rate = tenant.rate or self._tenant_rate
                    verdict = await self._limiter.check(
                        tenant, grant.bucket, token_rate, grant.rights.quota, tenant_rate, cost
                    )
                    if verdict[0] != verdicts.STALE:
                        return self._apply(call, verdict)
                else:
                    proof = await self._limiter.check(tenant, "", RATE_OFF, None, RATE_OFF, 0)
                    if proof[0] != verdicts.STALE:
                        break
                call.observed.clear()
                await self._directory.catch_up(tenant.slug)
            else:
                return _KEEPS_CHANGING
        except StoreUnavailableError:
            return STORES_DOWN

        if refusal is None:
            return None if call.preflight else await self._limit_by_address(call, routing.match)
        return self.callers.count_failure(call, refusal) if refusal.code.status == 401 else refusal

    async def _judge(
        self, call: Call, routing: Routing, misplaced: Refusal | None
    ) -> Refusal | None:
        """Every check before the limits. Leaves the records that it went by on `call`."""
        directory = self._directory
        call.tenant = call.grant = None
        for match in (routing.match, *routing.others):
            if match.tenant is not None:
                call.tenant = directory.tenants.get(match.tenant)
                if judge_tenant(call.tenant, match) is not None:
                    call.tenant = await directory.confirm_tenant(match.tenant)
                    if refusal := judge_tenant(call.tenant, match):
                        return refusal
        if not directory.trusted and (call.tenant is not None or call.guarded):
            raise StoreUnavailableError("The records are too old to go by.")
        if misplaced is not None or call.preflight:
            return misplaced

        if call.guarded:
            grant = self.callers.identify(call) or await self.callers.find(call)
            if isinstance(grant, Refusal):
                return grant
            call.grant = grant
            call.tenant = tenant = directory.tenants[grant.tenant]
            if call.token_from_query and not grant.rights.allow_query:
                return _NOT_FOR_QUERIES
            if refusal := judge_token(
                grant, tenant, call.guarded, call.address, call.time, call.observed
            ):
                return refusal
        else:
            await self.callers.keep_foreign_credentials(call)
        return BODY_TOO_LARGE if call.max_body is not None and call.length > call.max_body else None

    # The limits.

    def _judge_cost(self, call: Call, tenant: Tenant, grant: Grant, cost: int) -> Refusal | None:
        rights = grant.rights
        refusal = judge_cost(cost, "token", rights.rate or self._token_rate, rights.quota)
        refusal = refusal or judge_cost(
            cost, "tenant", tenant.rate or self._tenant_rate, tenant.quota
        )
        return refusal and self._unless_observed(call, refusal)

    async def _limit_by_address(self, call: Call, match: Match) -> Refusal | None:
        route = match.route
        if route.rate is None or route.rate.is_off:
            return None
        if refusal := judge_cost(route.cost, "address", route.rate):
            return self._unless_observed(call, refusal)
        name = f"public {route.name} {call.address.neighbourhood}"
        refusal = self._apply(call, await self._limiter.take(name, route.rate, route.cost))
        if refusal is not None and refusal.code is Code.RATE_LIMITED:
            return refusal._replace(reason="address_rate", members={"limit": "address"})
        return refusal

    def _apply(self, call: Call, verdict: verdicts.Verdict) -> Refusal | None:
        if verdict[0] == verdicts.UNAVAILABLE:
            return _LIMITER_DOWN
        call.verdict = verdict
        if verdict[0] == verdicts.PASSED:
            return None
        return self._unless_observed(call, limit_refusal(verdict))

    def _unless_observed(self, call: Call, refusal: Refusal) -> Refusal | None:
        assert call.routing is not None
        if not only_observe(call.guarded or (call.routing.match,), "limits"):
            return refusal
        call.observed.append(refusal)
        return None
