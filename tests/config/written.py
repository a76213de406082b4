"""Configs written to a file and loaded as the product loads them."""

import json
import tempfile
from pathlib import Path

import pytest

from gateway.config import ConfigError, load_config

UPSTREAMS = "upstreams: {app: 'http://127.0.0.1:3000'}\n"
MINIMAL = UPSTREAMS + "routes: [{path: /**, upstream: app}]\n"


def load(folder, content, **options):
    path = folder / "gateway.yaml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_config(path, **options)


def errors(folder, content, **options):
    """Each error as `line: key: message`."""
    with pytest.raises(ConfigError) as failure:
        load(folder, content, **options)
    assert all(problem.file == str(folder / "gateway.yaml") for problem in failure.value.problems)
    return [
        str(problem).partition("gateway.yaml:")[2].strip() for problem in failure.value.problems
    ]


def with_routes(*routes, paths="lenient", **settings):
    """A config with one route on each line from the second. The scopes a to z exist."""
    lines = [
        json.dumps({"upstream": "app"} | ({"path": route} if isinstance(route, str) else route))
        for route in routes
    ]
    settings = {
        "upstreams": {"app": {"url": "http://127.0.0.1:3000", "paths": paths}},
        "scopes": list("abcdefghijklmnopqrstuvwxyz"),
    } | settings
    rest = "".join(f"{key}: {json.dumps(value)}\n" for key, value in settings.items())
    return "routes:\n" + "".join(f"  - {line}\n" for line in lines) + rest


def route_table(*routes, **settings):
    with tempfile.TemporaryDirectory() as folder:
        return load(Path(folder), with_routes(*routes, **settings)).route_table
