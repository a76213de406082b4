"""Every operation of the admin API."""

from functools import cache

import orjson
from aiohttp import web

from gateway.admin.api import audit, tenants, tokens, users
from gateway.admin.api.openapi import describe
from gateway.admin.api.operations import Call, Operation

_MODULES = (tenants, tokens, audit, users)


async def get_openapi(call: Call) -> web.Response:
    """This description"""
    return web.json_response(body=_description())


@cache
def _description() -> bytes:
    return orjson.dumps(describe(OPERATIONS))


OPERATIONS: list[Operation] = [
    *(operation for module in _MODULES for operation in module.OPERATIONS),
    Operation("GET", "/openapi.json", get_openapi, None, media_type="application/json"),
]
