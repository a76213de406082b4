"""`gateway token import` and `scan`, beside a running node."""

import json
import os
import subprocess
from hashlib import sha256

import pytest

from gateway.core.tokens import new_token
from tests.support.nodes import GATEWAY, catch_all
from tests.support.waiting import wait_until


@pytest.fixture(scope="module")
def node(module_backend, start_module_node, module_echo):
    config = catch_all(module_echo.url) | {"auth": {"legacy_tokens": True, "failures": "off"}}
    return start_module_node(config, module_backend)


def test_existing_clients_keep_their_keys(node):
    tenant, plain, hashed = node.new_tenant(), "plain-key-of-an-old-client", "hashed-key"
    assert node.get("/", token=plain).code == "TOKEN_INVALID"
    sheet = f"Name;Token;SHA256\na;{plain};\nb;;{sha256(hashed.encode()).hexdigest()}\n"

    done = node.cli("token", "import", "-", "--tenant", tenant, stdin=sheet)

    assert done.stdout == "Imported 2 tokens; 0 already known.\n"
    wait_until(lambda: [node.get("/", token=key).status for key in (plain, hashed)] == [200, 200])
    assert node.admin("GET", "/scopes", token=plain).code == "TOKEN_INVALID"
    assert all(plain.encode() not in file.read_bytes() for file in node.data_dir.glob("*.db*"))
    assert plain not in node.admin("GET", f"/tenants/{tenant}/events").text


def test_a_scan_tells_live_tokens_from_others_and_can_revoke_them(node, tmp_path):
    live, ended, unknown = node.new_token(), node.new_token(), new_token("other", "acme")
    node.revoke(ended)
    (tmp_path / "notes.txt").write_text(f"{live}\n{ended}\n{unknown}\n{live}")

    found = node.cli("token", "scan", tmp_path, "--json", check=False)

    assert found.returncode == 1
    seen = [(each["line"], each["id"], each["status"]) for each in json.loads(found.stdout)]
    assert seen[:3] == [(1, live.id, "active"), (2, ended.id, "revoked"), (3, None, "unknown")]
    assert node.get("/", token=live).status == 200
    revoking = node.cli("token", "scan", tmp_path, "--revoke")
    assert revoking.stderr == "Found 3 tokens; revoked 1.\n"
    assert live.split("_")[2] not in found.stdout + found.stderr + revoking.stdout
    wait_until(lambda: node.get("/", token=live).code == "TOKEN_REVOKED")


def test_a_scan_without_the_gateways_database_does_not_pass(tmp_path):
    (tmp_path / "leak.env").write_text(new_token("gw", "acme"))
    done = subprocess.run(
        [*GATEWAY, "token", "scan", "leak.env"],
        cwd=tmp_path,
        env=os.environ | {"GATEWAY_CONFIG": ""},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1
    assert "leak.env:1" in done.stdout
    assert "Name the gateway's config with -c" in done.stderr
