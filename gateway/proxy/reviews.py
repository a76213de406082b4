"""Ends the streams and tunnels whose token or tenant has ended since they were admitted."""

import asyncio
from contextlib import suppress
from time import time

from gateway.core.decision import judge_tenant, judge_token
from gateway.core.errors import Refusal
from gateway.core.failures import StoreUnavailableError
from gateway.proxy.call import Call
from gateway.proxy.callers import Callers
from gateway.proxy.client import Exchange
from gateway.proxy.gate import STORES_DOWN
from gateway.stores.directory import Directory

_REVIEW_AFTER = 0.75
"""An exchange this old counts as a stream. A quicker one may finish though its token has ended."""


class Reviews:
    def __init__(self, callers: Callers, directory: Directory) -> None:
        self._callers = callers
        self._directory = directory
        self._look_ups: dict[Exchange, asyncio.Task[None]] = {}

    def review(self, exchange: Exchange, now: float) -> None:
        """Cut the exchange unless it would still be admitted, limits aside."""
        call = exchange.call
        if now - call.started < _REVIEW_AFTER:
            return
        if call.grant is not None:
            if grant := self._callers.remembered(call):
                call.grant = grant
            elif exchange not in self._look_ups:
                look_up = self._look_up(exchange, call.grant.tenant)
                self._look_ups[exchange] = asyncio.create_task(look_up)
        if refusal := self._judge(call):
            exchange.cut(refusal)

    def close(self) -> None:
        for task in self._look_ups.values():
            task.cancel()

    async def _look_up(self, exchange: Exchange, tenant: str) -> None:
        """Bring the grant back into the cache."""
        call = exchange.call
        try:
            # While the stores are down, the grant that the call holds is the best that there is.
            with suppress(StoreUnavailableError):
                found = await self._callers.find_again(call, tenant)
                if isinstance(found, Refusal):
                    exchange.cut(found)
                    return
                call.grant = found
            if refusal := self._judge(call):
                exchange.cut(refusal)
        finally:
            del self._look_ups[exchange]

    def _judge(self, call: Call) -> Refusal | None:
        if call.tenant is None or call.routing is None:
            return None
        directory = self._directory
        if not directory.trusted:
            return STORES_DOWN
        tenant = directory.tenants.get(call.tenant.slug)
        if call.grant is None or tenant is None:
            return judge_tenant(tenant, call.routing.match)
        return judge_token(call.grant, tenant, call.guarded, call.address, time(), [])
