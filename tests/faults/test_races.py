"""A narrowing holds for the next request on every worker, however it falls against a fill."""

import random
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.faults.probes import NO_LIMITS, PASSED, REVOKED, outcome
from tests.support.nodes import catch_all

NARROWINGS = {
    "revoke": ("POST", "/tokens/{id}/revoke", {}, REVOKED),
    "rotate": ("POST", "/tokens/{id}/rotate", {}, REVOKED),
    "delete": ("DELETE", "/tokens/{id}", None, (401, "TOKEN_INVALID")),
    "scopes": ("PATCH", "/tokens/{id}", {"scopes": ["admin:write"]}, (403, "INSUFFICIENT_SCOPE")),
    "addresses": ("PATCH", "/tokens/{id}", {"allow_ips": ["10.0.0.1"]}, (403, "IP_NOT_ALLOWED")),
    "flag": ("PATCH", "", {"enabled": False}, (404, "NOT_FOUND")),
}


@pytest.fixture(scope="module")
def nodes(start_module_node, module_echo, module_shared_backend):
    config = catch_all(module_echo.url) | NO_LIMITS | {"workers": 2, "auth": {"failures": "off"}}
    return [start_module_node(config, module_shared_backend) for _ in range(2)]


@pytest.mark.parametrize("narrowing", NARROWINGS)
def test_a_narrowing_that_races_first_look_ups(nodes, narrowing):
    method, path, body, refused = NARROWINGS[narrowing]
    chance = random.Random(narrowing)

    def first_use(node, token, delay):
        time.sleep(delay)
        return outcome(node, token)

    with ThreadPoolExecutor(8) as pool:
        for _ in range(8):
            token = nodes[0].new_token()
            racers = [pool.submit(first_use, n, token, chance.random() / 60) for n in nodes * 3]
            target = f"/tenants/{token.tenant}{path.format(id=token.id)}"
            chance.choice(nodes).manage(method, target, body)
            assert {outcome(node, token) for node in nodes * 4} == {refused}
            assert {racer.result() for racer in racers} <= {PASSED, refused}
