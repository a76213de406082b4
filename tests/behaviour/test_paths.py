"""Which route a URL reaches, and which bytes the upstream then gets."""

import pytest

from tests.behaviour.sample import site_config


@pytest.fixture(scope="module")
def config(module_echo):
    routes = [
        {"path": "/files/**"},
        {"path": "/files/secret/**", "scopes": "read-events"},
        {"path": "/files/{name}.json", "methods": ["PUT"]},
        {"path": "/fetch/**"},
        {"path": "/users/**"},
        {"path": "/svc/**", "strip_prefix": "/svc", "upstream": "based"},
        {"path": "/t/{tenant}/**", "strip_prefix": "/t/{tenant}", "upstream": "per-tenant"},
        {"path": "/exact/**", "upstream": "exact"},
        {"path": "/exact/secret", "upstream": "exact", "scopes": "read-events"},
        {"path": "/hosted", "host": "{tenant}.example.com"},
    ]
    config = site_config(module_echo.url, routes)
    config["upstreams"] |= {
        "based": {"url": f"{module_echo.url}/base"},
        "per-tenant": {"url": f"{module_echo.url}/tenant"},
        "exact": {"url": module_echo.url, "paths": "exact"},
    }
    return config


@pytest.fixture(scope="module")
def token(node):
    return node.new_token()


@pytest.mark.parametrize(
    "target",
    [
        "/files/a%2Fb",
        "/files/a%2fb%7e%FF",
        "/fetch/https://example.com//x",
        "/files?q=a+b%20c&empty=&flag&q=2",
        "/files/?",
        "/files/a;v=1/..b/c../...",
        "/%66iles/a",
        "/users",
        "/users/",
    ],
)
def test_the_target_arrives_byte_for_byte(node, upstream, token, target):
    assert upstream.seen(node.get(target, token=token)).target == target


@pytest.mark.parametrize(
    ("target", "forwarded"),
    [
        ("/svc", "/base"),
        ("/svc/", "/base/"),
        ("/svc?a=1", "/base?a=1"),
        ("/svc/a%2Fb", "/base/a%2Fb"),
        ("/files/a/./b/../c", "/files/a/c"),
        ("/users/%2e%2E/files/a?x=/../", "/files/a?x=/../"),
        ("http://example.com/files/a?b", "/files/a?b"),
    ],
)
def test_only_dot_segments_and_a_stripped_prefix_change_it(
    node, upstream, token, target, forwarded
):
    assert upstream.seen(node.get(target, token=token)).target == forwarded


def test_the_upstream_is_told_the_stripped_prefix(node, upstream, token):
    request = upstream.seen(node.get(f"/t/{token.tenant}/a", token=token))
    assert request.target == "/tenant/a"
    assert request.header("X-Forwarded-Prefix") == f"/t/{token.tenant}"


@pytest.mark.parametrize("target", ["/users-admin", "/user", "/", "/svc/../base", "/files/a.json"])
def test_a_route_matches_whole_segments_and_never_falls_through(node, token, target):
    assert node.get(target, token=token).outcome == (404, "NOT_FOUND")


@pytest.mark.parametrize(
    "target",
    [
        "/files/a%00",
        "/../files",
        "/files/../../files",
        "/files/a%2F..%2Fsecret",
        "/files/a%2f%2e%2e%2fsecret",
        "/files/a\\..\\secret",
        "/files/a%5C..%5Csecret",
        "/files/a/..;/secret",
    ],
)
def test_a_path_that_servers_resolve_differently_is_refused(node, token, target):
    assert node.get(target, token=token).outcome == (400, "BAD_REQUEST")


@pytest.mark.parametrize(
    "target",
    [
        "/files/secret",
        "/files/secret/",
        "/files/%73ecret/a",
        "/files/a/../secret",
        "/files/SECRET",
        "/files//secret",
        "/files/secret%2Fa",
        "/files/secret\\a",
        "/files/secret;v=1",
    ],
)
def test_no_spelling_of_a_strict_path_passes_with_lax_rights(node, token, target):
    assert node.get(target, token=token).outcome == (403, "INSUFFICIENT_SCOPE")
    both = node.new_token(token.tenant, scopes=["read", "read-events"])
    assert node.get(target, token=both).status == 200


def test_an_exact_upstream_gets_no_lenient_readings(node, token):
    assert node.get("/exact/secret", token=token).status == 403
    assert node.get("/exact/SECRET", token=token).status == 200


@pytest.mark.parametrize(
    ("query", "headers"),
    [
        ("?_method=DELETE", {}),
        ("", {"X-HTTP-Method-Override": "DELETE"}),
        ("", {"X-HTTP-Method": "delete"}),
        ("", {"X-Method-Override": "PUT"}),
    ],
)
def test_a_method_override_needs_the_scopes_of_both_methods(node, token, query, headers):
    for scopes, status in [(["read"], 403), (["admin:write"], 403), (["read", "admin:write"], 200)]:
        caller = node.new_token(token.tenant, scopes=scopes)
        assert node.get(f"/users/1{query}", token=caller, headers=headers).status == status


def test_a_host_names_the_tenant_whatever_its_case_or_port(node, token):
    def status(host):
        return node.get("/hosted", token=token, headers={"Host": host}).status

    assert status(f"{token.tenant}.example.com") == 200
    assert status(f"{token.tenant.upper()}.Example.COM:8443") == 200
    assert status(f"{node.new_tenant()}.example.com") == 404
    assert status(f"{token.tenant}.example.org") == 404
