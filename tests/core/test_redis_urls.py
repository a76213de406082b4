import pytest

from gateway.core.redis_urls import parse_url


@pytest.mark.parametrize(
    ("text", "kind", "addresses", "service", "db"),
    [
        ("redis://cache", "single", [("cache", 6379)], "", 0),
        (" REDIS://[::1]:7000/3\n", "single", [("::1", 7000)], "", 3),
        ("redis://cache/?db=4", "single", [("cache", 6379)], "", 4),
        ("redis+sentinel://a,b:1/main/2", "sentinel", [("a", 26379), ("b", 1)], "main", 2),
        ("rediss+cluster://a:1,b_2.svc:2/0", "cluster", [("a", 1), ("b_2.svc", 2)], "", 0),
    ],
)
def test_forms(text, kind, addresses, service, db):
    url = parse_url(text)
    assert (url.kind, list(url.addresses), url.service, url.db) == (kind, addresses, service, db)
    assert (url.tls is not None) == text.startswith("rediss")


@pytest.mark.parametrize(
    ("login", "user", "password"),
    [(":p%2Fw", None, "p/w"), ("me:p@w:+", "me", "p@w:+"), ("word", None, "word")],
)
def test_logins(login, user, password):
    url = parse_url(f"redis+sentinel://{login}@host/main?sentinel_password=a+b@c")
    assert url.login == {"username": user, "password": password}
    assert url.sentinel_login["password"] == "a+b@c"
    assert password not in repr(url)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("http://:hunter2@host", "write redis://"),
        ("redis://:hunter2/x@host", "percent-encode"),
        ("redis://me:1/hunter2@host", "percent-encode"),
        ("redis://:hunter2@host:99999", "port is not a number"),
        ("redis://me:hunter2", "port is not a number"),
        ("redis://:hunter2@a,b", "several hosts"),
        ("redis://host/hunter2", "must be a number"),
        ("redis://host?hunter2", "unknown option"),
        ("redis+sentinel://:hunter2@host", "name the primary"),
        ("redis+cluster://host/1", "only database 0"),
        ("redis://host?ca_file=hunter2", "needs TLS"),
    ],
)
def test_a_mistake_is_named_and_never_quoted(text, cause):
    with pytest.raises(ValueError, match=cause) as caught:
        parse_url(text)
    assert "hunter2" not in str(caught.value)
