import json
import os
import re
import subprocess
from pathlib import Path

import jsonschema_rs
import pytest
from ruamel.yaml import YAML

from gateway.config.schema import json_schema
from tests.config.written import MINIMAL, with_routes
from tests.support.nodes import GATEWAY

EXAMPLES = sorted((Path(__file__).parents[2] / "config").glob("*.yaml"))
# Nothing listens on port 1: a check that connected to its stores would fail.
ENVIRONMENT = {
    "DATABASE_URL": "postgresql://gateway@127.0.0.1:1/gateway",
    "REDIS_URL": "redis://127.0.0.1:1",
    "GATEWAY_ADMIN_TOKEN": "a" * 32,
} | dict.fromkeys(
    ("OIDC_CLIENT_SECRET", "S3_ACCESS_KEY_ID", "S3_SECRET_ACCESS_KEY", "UPSTREAM_KEY"), "secret"
)


@pytest.fixture
def gateway(tmp_path):
    def run(*arguments, config=None):
        if config is not None:
            (tmp_path / "gateway.yaml").write_text(config)
        environment = os.environ | ENVIRONMENT | {"GATEWAY_CONFIG": ""}
        return subprocess.run(
            [*GATEWAY, *arguments], cwd=tmp_path, env=environment, capture_output=True, text=True
        )

    return run


def test_init_writes_a_config_that_passes_and_never_replaces_one(gateway, tmp_path):
    assert gateway("init", "--upstream", "http://[::1]:4000/").returncode == 0
    written = (tmp_path / "gateway.yaml").read_text()
    assert "http://[::1]:4000" in written
    assert gateway("check").stdout.endswith("gateway.yaml is valid: 1 route, 1 upstream.\n")
    again = gateway("init")
    assert (again.returncode, (tmp_path / "gateway.yaml").read_text()) == (1, written)
    assert "already exists" in again.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["gateway.yaml"]


def test_the_starters_commented_settings_are_valid_too(gateway, tmp_path):
    gateway("init")
    starter = (tmp_path / "gateway.yaml").read_text()
    uncommented = re.sub(r"(?m)^( *)# ( *(?:- )?[a-z_-]+:)", r"\1\2", starter)
    assert json.loads(gateway("check", "--json", config=uncommented).stdout)["routes"] == 3


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.name)
def test_examples_pass_the_check_and_the_schema(gateway, example):
    done = gateway("check", "-c", example)
    assert (done.returncode, done.stderr) == (0, "")
    jsonschema_rs.validate(json_schema(), YAML(typ="safe", pure=True).load(example))


def test_errors_are_listed_for_people_and_for_scripts(gateway):
    done = gateway("check", config=MINIMAL + "lisen: 1\ntls: {cert: a.pem, key: a.key}\n")
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.splitlines()[:2] == [
        "Error: The config has 3 errors.",
        "gateway.yaml:3: lisen: unknown key; did you mean 'listen'?",
    ]
    done = gateway("check", "--json")
    assert done.returncode == 2
    assert [(error["line"], error["key"]) for error in json.loads(done.stdout)["errors"]] == [
        (3, "lisen"),
        (4, "tls.cert"),
        (4, "tls.key"),
    ]


def test_a_redis_option_that_would_stop_the_server_fails_the_check(gateway):
    done = gateway("check", config=MINIMAL + "redis: redis://cache?nonsense=1")
    assert done.returncode == 2
    assert "unknown option" in done.stderr


def test_a_warning_does_not_fail_the_check(gateway):
    lax = {"path": "/open/**", "strip_prefix": "/open", "public": True}
    done = gateway("check", config=with_routes("/admin/**", lax))
    assert done.returncode == 0
    assert done.stderr.startswith("Warning: gateway.yaml:2: routes[0]: the route /open/**")


def test_the_schema_tells_good_files_from_bad(gateway):
    validator = jsonschema_rs.validator_for(json.loads(gateway("check", "--schema").stdout))

    def is_valid(text):
        return validator.is_valid(YAML(typ="safe", pure=True).load(text))

    good = ["listen: 80", "admin:", "x-any: [1]", "max_connections: ${N}", "scopes: [a]"]
    good += ["scopes: {a: }", "trusted_proxies: '::1'", "auth: {failures: off}"]
    assert [text for text in good if not is_valid(MINIMAL + text)] == []
    bad = ["lisen: 80", "auth: {errors: all}", "tls: {cert: a}", "max_connections: 0"]
    assert [text for text in bad if is_valid(MINIMAL + text)] == []
    assert not is_valid("upstreams: {}")
