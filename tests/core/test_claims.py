from base64 import urlsafe_b64encode

import pytest

from gateway.core.claims import LONGEST_JWT, ClaimRules, grant_from_claims, read_jwt

NOW = 1000.0
RULES = ClaimRules("issuer", "api", "org", "scope", 30.0, frozenset({"read", "write"}))
CLAIMS = {"iss": "issuer", "aud": "api", "sub": "ann", "org": "acme", "exp": 2000, "scope": "read"}


def judged(rules=RULES, **changes):
    claims = {name: value for name, value in (CLAIMS | changes).items() if value is not None}
    return grant_from_claims(claims, rules, NOW)


@pytest.mark.parametrize(
    ("claim", "values", "reason"),
    [
        ("iss", [None, "issuer/", "Issuer", ["issuer"]], "jwt_wrong_issuer"),
        ("aud", [None, "apis", [], ["other"], {"api": 1}], "jwt_wrong_audience"),
        ("exp", [None, "2000", True, [2000]], "jwt_bad_exp"),
        ("nbf", ["0", False], "jwt_bad_nbf"),
        ("nbf", [NOW + 31], "jwt_not_yet_valid"),
        ("sub", [None, "", 7, "x" * 256], "jwt_bad_sub"),
        ("org", [None, "", "Acme", "acme\n", ["acme"], True, -1], "jwt_bad_tenant_claim"),
        ("scope", [7, {"read": True}, ["read", 7]], "jwt_bad_scope_claim"),
    ],
)
def test_bad_claims(claim, values, reason):
    assert [judged(**{claim: value}).reason for value in values] == [reason] * len(values)


def test_good_claims_with_the_leeway():
    grant = judged(aud=["other", "api"], nbf=NOW + 30, org=42)
    assert (grant.tenant, grant.owner, grant.expires_at) == ("42", "ann", 2030)


@pytest.mark.parametrize(
    ("scope", "scopes"),
    [
        ("openid  write read", {"read", "write"}),
        (["write", "email"], {"write"}),
        (["read write"], set()),
        (None, set()),
    ],
)
def test_only_declared_scopes_count(scope, scopes):
    assert judged(scope=scope).rights.scopes == scopes


def test_a_claim_is_named_whole_or_by_a_path():
    rules = RULES._replace(tenant_claim="https://example.com/org", scope_claim="access.roles")
    grant = judged(rules, access={"roles": ["write"]}, **{"https://example.com/org": "globex"})
    assert (grant.tenant, grant.rights.scopes) == ("globex", {"write"})


def test_the_id_and_the_bucket_follow_from_issuer_tenant_and_subject_alone():
    grant = judged()
    assert grant.id == grant.bucket == judged(exp=3000, scope="write").id
    others = [
        judged(sub="bob"),
        judged(org="acmea", sub="nn"),
        judged(RULES._replace(issuer="other"), iss="other"),
    ]
    assert len({each.id for each in (grant, *others)}) == 4


def compact(*parts):
    return b".".join(urlsafe_b64encode(part).rstrip(b"=") for part in parts)


def test_only_three_parts_with_two_objects_are_a_jwt():
    assert read_jwt(compact(b'{"a":1}', b"{}", b"sig")) == ({"a": 1}, {}, b"eyJhIjoxfQ.e30", b"sig")
    for token in [
        b"a.b.c",
        compact(b"{}", b"{}"),
        compact(b"{}", b"{}", b"", b"", b""),
        compact(b"[]", b"{}", b""),
        compact(b"{}", b'{"exp":NaN}', b""),
        compact(b"{}", b'{"sub":"\\ud800"}', b""),
        compact(b"{}", b"[" * 5000, b""),
        compact(b"{}", b"{}", b"x" * LONGEST_JWT),
    ]:
        assert read_jwt(token) is None
