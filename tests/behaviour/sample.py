"""The config that most behaviour tests run against, and tokens that no gateway issued."""

import secrets
import time
import zlib
from datetime import UTC, datetime

from tests.support.waiting import wait_until

ENABLED = "api_access.enabled"

ROUTES = [
    {"path": "/any/**"},
    {"path": "/status", "public": True},
    {"path": "/v1/{tenant}/items/**"},
    {"path": "/v1/{tenant}/events/**", "scopes": {"GET": "read-events", "POST": "write-events"}},
    {"path": "/v1/{tenant}/reports/**", "flag": "reports.enabled"},
    {"path": "/v1/{tenant}/open", "public": True},
    {"path": "/reports/**", "flag": "reports.enabled"},
    {"path": "/courses/{course}/**"},
    {"path": "/both", "scopes": ["read-events", "write-events"]},
    {"path": "/small", "max_body": "1KiB", "scopes": "read"},
    {"path": "/costly", "cost": 5},
    {"path": "/sheet/{tenant}", "query_token": ["key", "api_key"], "errors": "csv"},
    {"path": "/browser/{tenant}", "cors": {"origins": ["https://app.example.com"]}},
]


def site_config(upstream_url, routes=ROUTES, **settings):
    return {
        "upstreams": {"service": {"url": upstream_url}},
        "scopes": {"read-events": "Read events", "write-events": "Write events"},
        "routes": [{"upstream": "service", **route} for route in routes],
        **settings,
    }


def forged_token(tenant="acme"):
    """Has the right shape and checksum. Built from the documented format alone."""
    body = f"gw_{tenant}_{secrets.token_hex(22)[:43]}"
    return f"{body}_{zlib.crc32(body.encode()):08x}"


def secret_part(token):
    return token.split("_")[2]


def in_seconds(seconds):
    return datetime.fromtimestamp(time.time() + seconds, UTC).isoformat()


def expired_token(node, tenant=None, **fields):
    tenant = tenant or node.new_tenant()
    token = node.new_token(tenant, expires_at=in_seconds(2), **fields)
    end = datetime.fromisoformat(token.expires_at).timestamp()
    wait_until(lambda: time.time() > end + 0.01, "the token to expire")
    return token


def set_flag(node, tenant, flag, on):
    node.manage("PATCH", f"/tenants/{tenant}", {"flags": {flag: on}})


def update_token(node, token, **fields):
    node.manage("PATCH", f"/tenants/{token.tenant}/tokens/{token.id}", fields)


def rotate(node, token, **fields):
    return type(token)(
        node.manage("POST", f"/tenants/{token.tenant}/tokens/{token.id}/rotate", fields)
    )
