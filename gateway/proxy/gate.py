"""The decision: may this request pass? It runs the rules of `core` against the stores."""

from time import monotonic, time

from gateway.config import Config
from gateway.core import verdicts
from gateway.core.blocks import Blocks
from gateway.core.credentials import TWO_TOKENS, foreign_credentials, sort_credentials, token_in
from gateway.core.decision import (
    judge_cost,
    judge_tenant,
    judge_token,
    limit_refusal,
    only_observe,
)
from gateway.core.errors import Code, Refusal
from gateway.core.failures import StoreUnavailableError
from gateway.core.queries import TOKEN_IN_QUERY, TokenSpotter, method_overrides, take_query_token
from gateway.core.rates import RATE_OFF
from gateway.core.records import Grant, Tenant
from gateway.core.routes import Match, Routing
from gateway.core.tokens import digest_of, has_token_shape, tenant_of
from gateway.proxy.call import Call
from gateway.proxy.upload import BODY_TOO_LARGE
from gateway.stores.directory import Directory
from gateway.stores.opening import Stores

STORES_DOWN = Refusal(Code.SERVICE_UNAVAILABLE, "stores_down", retry_after=1)

_LIMITER_DOWN = Refusal(Code.SERVICE_UNAVAILABLE, "limiter_down", retry_after=1)
_KEEPS_CHANGING = Refusal(Code.SERVICE_UNAVAILABLE, "records_keep_changing", retry_after=1)
_NO_TOKEN = Refusal(Code.TOKEN_MISSING, "no_token")
_MALFORMED_TOKEN = Refusal(Code.TOKEN_INVALID, "malformed_token")
_UNKNOWN_TOKEN = Refusal(Code.TOKEN_INVALID, "unknown_token")
_NOT_FOR_QUERIES = Refusal(Code.TOKEN_IN_QUERY, "token_not_for_queries")

_MOST_DECISIONS = 10


class Gate:
    def __init__(self, config: Config, stores: Stores, directory: Directory) -> None:
        self._limiter = stores.limiter
        self._directory = directory
        self._blocks = Blocks()
        self.reconfigure(config)

    def reconfigure(self, config: Config) -> None:
        self._resolve = config.route_table.resolve
        self._spotter = TokenSpotter(config.auth.query_names)
        self._legacy = config.auth.legacy_tokens
        self._collapsed = config.auth.errors == "collapsed"
        self._failures = config.auth.failures
        self._token_rate = config.limits.token
        self._tenant_rate = config.limits.tenant

    async def admit(self, call: Call) -> Refusal | None:
        """Make every check in order and spend the request's cost. None lets it pass.

        Records come from this worker's cache. The call that takes from the buckets also proves
        them current; if they were not, it spends nothing and the request is judged again.
        """
        routing = self._route(call)
        if isinstance(routing, Refusal):
            return routing
        cost = self._note_routing(call, routing)
        misplaced = self._read_query(call, routing) if call.query else None

        directory = self._directory
        try:
            for _ in range(_MOST_DECISIONS):
                refusal = await self._judge(call, routing, misplaced)
                tenant, grant = call.tenant, call.grant
                if tenant is None:
                    break
                if refusal is None and cost > 1 and grant is not None:
                    refusal = self._judge_cost(call, tenant, grant, cost)
                spends = refusal is None and grant is not None
                if spends and grant is not None:
                    token_rate = grant.rights.rate or self._token_rate
                    tenant_rate = tenant.rate or self._tenant_rate
                    verdict = await self._limiter.check(
                        tenant, grant.bucket, token_rate, grant.rights.quota, tenant_rate, cost
                    )
                else:
                    verdict = await self._limiter.check(tenant, "", RATE_OFF, None, RATE_OFF, 0)
                if verdict[0] != verdicts.STALE:
                    if spends:
                        return self._apply(call, verdict)
                    break
                call.observed.clear()
                await directory.catch_up(tenant.slug)
            else:
                return _KEEPS_CHANGING
        except StoreUnavailableError:
            return STORES_DOWN

        if refusal is not None:
            return self._count_failure(call, refusal) if refusal.code.status == 401 else refusal
        return None if call.preflight else await self._limit_by_address(call, routing.match)

    # The route.

    def _route(self, call: Call) -> Routing | Refusal:
        noted = call.noted
        if call.method == "OPTIONS" and "access-control-request-method" in noted:
            # A preflight belongs to the route of the request that it announces.
            method = noted["access-control-request-method"].decode("latin-1")
            routing = self._resolve(method, call.host, call.path)
            if "origin" in noted and not isinstance(routing, Refusal) and routing.match.route.cors:
                call.preflight = True
                return routing
        if call.query:
            call.overrides += method_overrides(call.query)
        return self._resolve(call.method, call.host, call.path, call.overrides, call.websocket)

    def _note_routing(self, call: Call, routing: Routing) -> int:
        """Of several routes that a path may reach, the strictest setting holds. Gives the cost."""
        call.routing = routing
        route = routing.match.route
        if not routing.others:
            if not route.public:
                call.guarded = (routing.match,)
            if route.max_body is not None:
                call.max_body = route.max_body
            return route.cost
        matches = (routing.match, *routing.others)
        call.guarded = tuple(match for match in matches if not match.route.public)
        sizes = [match.route.max_body for match in matches]
        call.max_body = min((size for size in sizes if size is not None), default=None)
        return max(match.route.cost for match in matches)

    # The credential.

    def _read_query(self, call: Call, routing: Routing) -> Refusal | None:
        """Take the token from the query where the route allows that, and refuse any other."""
        query, names = call.query or "", routing.match.route.query_token
        if names and (call.method in ("GET", "HEAD") or call.preflight):
            taken = take_query_token(query, names)
            if isinstance(taken, Refusal):
                return taken
            call.token, rest = taken
            call.token_from_query = bool(call.token)
            if rest != query:
                query, call.query = rest, rest or None
            if call.token and not all(match.route.query_token for match in call.guarded):
                return TOKEN_IN_QUERY
        return TOKEN_IN_QUERY if self._spotter.spots(query) else None

    def _read_credentials(self, call: Call) -> Refusal | None:
        authorization = call.noted.get("authorization", b"")
        api_key = call.noted.get("x-api-key", b"")
        found = sort_credentials(authorization, api_key, self._legacy)
        if isinstance(found, Refusal):
            return found
        token, call.upstream_credentials = found
        if not call.token_from_query:
            call.token = token
        elif token and token != call.token:
            return TWO_TOKENS
        return None if call.token else _NO_TOKEN

    async def _keep_foreign_credentials(self, call: Call) -> None:
        """A public route gets the upstream's own credentials, and never one of our tokens."""
        noted = call.noted
        headers = foreign_credentials(noted.get("authorization", b""), noted.get("x-api-key", b""))
        if self._legacy:
            # An imported key has no shape to know it by.
            headers = tuple(
                [
                    (name, value)
                    for name, value in headers
                    if await self._look_up(call, token_in(value) or value, None) is None
                ]
            )
        call.upstream_credentials = headers

    async def _find_grant(self, call: Call) -> Grant | Refusal:
        """For a token that is not in this worker's cache."""
        hint = tenant_of(call.token)
        if hint is None:
            if not self._legacy:
                return _MALFORMED_TOKEN
            if self._blocks.seconds_left(call.address, monotonic()):
                return _UNKNOWN_TOKEN  # An imported key may be guessable, so guessing must stop.
        return await self._look_up(call, call.token, hint) or _UNKNOWN_TOKEN

    async def _look_up(self, call: Call, token: bytes, hint: str | None) -> Grant | None:
        digest, directory = digest_of(token), self._directory
        suspect = self._blocks.seconds_left(call.address, monotonic()) > 0
        return directory.known(digest) or await directory.find(digest, hint, suspect)

    def _count_failure(self, call: Call, refusal: Refusal) -> Refusal:
        if refusal is _NO_TOKEN:
            return refusal
        if refusal.code is not Code.TOKEN_INVALID:
            if not self._collapsed:
                return refusal
            refusal = Refusal(Code.TOKEN_INVALID, refusal.reason)
        wait = self._blocks.note_failure(call.address, self._failures, monotonic())
        return (
            Refusal(Code.TOO_MANY_FAILURES, refusal.reason, None, None, wait) if wait else refusal
        )

    # The checks.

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
            if refusal := self._read_credentials(call):
                return refusal
            call.digest = digest_of(call.token)
            call.token_is_foreign = not has_token_shape(call.token)
            grant = directory.known(call.digest)
            if grant is None or (call.token_is_foreign and not self._legacy):
                found = await self._find_grant(call)
                if isinstance(found, Refusal):
                    return found
                grant = found
            call.grant = grant
            call.tenant = tenant = directory.tenants[grant.tenant]
            if call.token_from_query and not grant.rights.allow_query:
                return _NOT_FOR_QUERIES
            if refusal := judge_token(
                grant, tenant, call.guarded, call.address, call.time, call.observed
            ):
                return refusal
        else:
            await self._keep_foreign_credentials(call)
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

    # Requests that stay open.

    def is_cached(self, call: Call) -> bool:
        """Whether `review` can do without the stores."""
        return call.grant is None or self._directory.known(call.digest) is not None

    async def refetch(self, call: Call) -> Refusal | None:
        """Bring an admitted request's token back into the cache, and `review` it."""
        assert call.grant is not None
        try:
            grant = await self._directory.find(call.digest, call.grant.tenant)
        except StoreUnavailableError:
            return self.review(call)
        if grant is None:
            return _UNKNOWN_TOKEN
        call.grant = grant
        return self.review(call)

    def review(self, call: Call) -> Refusal | None:
        """Whether a request that was admitted earlier would still be, limits aside."""
        if call.tenant is None or call.routing is None:
            return None
        directory = self._directory
        if not directory.trusted:
            return STORES_DOWN
        tenant = directory.tenants.get(call.tenant.slug)
        if call.grant is None or tenant is None:
            return judge_tenant(tenant, call.routing.match)
        call.grant = directory.known(call.digest) or call.grant
        return judge_token(call.grant, tenant, call.guarded, call.address, time(), [])
