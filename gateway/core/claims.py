"""What a JWT says, and the grant that follows from it once its signature has been checked."""

import re
from base64 import urlsafe_b64decode
from collections.abc import Mapping
from functools import lru_cache
from hashlib import sha256
from typing import NamedTuple

import orjson

from gateway.core.errors import Code, Refusal
from gateway.core.records import Grant, Rights
from gateway.core.tokens import SLUG_PATTERN

LONGEST_JWT = 16 * 1024
LONGEST_SUBJECT = 255

_SHAPE = re.compile(rb"[\w-]++\.[\w-]++\.[\w-]*+")
_SLUG = re.compile(SLUG_PATTERN)
_ID_DIGITS = 32

Claims = Mapping[str, object]


class UnverifiedJwt(NamedTuple):
    header: Claims
    claims: Claims
    signed_part: bytes
    signature: bytes


class ClaimRules(NamedTuple):
    issuer: str
    audience: str
    tenant_claim: str
    scope_claim: str
    leeway: float
    scopes: frozenset[str]
    """Those that the config declares. A JWT's others mean nothing here."""


def bad_jwt(fault: str) -> Refusal:
    return Refusal(Code.TOKEN_INVALID, f"jwt_{fault}")


def read_jwt(token: bytes) -> UnverifiedJwt | None:
    """None for whatever is not a JWT in compact form."""
    if len(token) > LONGEST_JWT or not _SHAPE.fullmatch(token):
        return None
    try:
        head, body, signature = (urlsafe_b64decode(part + b"==") for part in token.split(b"."))
        header, claims = orjson.loads(head), orjson.loads(body)
    except ValueError:
        return None
    if not (isinstance(header, dict) and isinstance(claims, dict)):
        return None
    return UnverifiedJwt(header, claims, token.rpartition(b".")[0], signature)


def grant_from_claims(claims: Claims, rules: ClaimRules, now: float) -> Grant | Refusal:
    """An expired JWT gives an expired grant, so that it is refused at its place in the order."""
    audience, subject = claims.get("aud"), claims.get("sub")
    expires_at, starts_at = _seconds(claims.get("exp")), _seconds(claims.get("nbf", 0))
    tenant = _claim(claims, rules.tenant_claim)
    if type(tenant) is int:
        tenant = str(tenant)
    scopes = _scope_names(_claim(claims, rules.scope_claim))

    if claims.get("iss") != rules.issuer:
        return bad_jwt("wrong_issuer")
    if rules.audience not in (audience if isinstance(audience, list) else [audience]):
        return bad_jwt("wrong_audience")
    if expires_at is None:
        return bad_jwt("bad_exp")
    if starts_at is None:
        return bad_jwt("bad_nbf")
    if starts_at > now + rules.leeway:
        return bad_jwt("not_yet_valid")
    if not isinstance(subject, str) or not 0 < len(subject) <= LONGEST_SUBJECT:
        return bad_jwt("bad_sub")
    if not isinstance(tenant, str) or not _SLUG.fullmatch(tenant):
        return bad_jwt("bad_tenant_claim")
    if scopes is None:
        return bad_jwt("bad_scope_claim")

    name = "jwt_" + sha256(orjson.dumps([rules.issuer, tenant, subject])).hexdigest()[:_ID_DIGITS]
    rights = _shared_rights(rules.scopes.intersection(scopes))
    return Grant(name, tenant, rights, name, subject, expires_at + rules.leeway)


@lru_cache(maxsize=1024)
def _shared_rights(scopes: frozenset[str]) -> Rights:
    return Rights(scopes)


def _seconds(value: object) -> float | None:
    return value if isinstance(value, int | float) and not isinstance(value, bool) else None


def _claim(claims: Claims, name: str) -> object:
    """A claim by its whole name, which may be a URL, or else by a dotted path into objects."""
    if name in claims:
        return claims[name]
    value: object = claims
    for step in name.split("."):
        value = value.get(step) if isinstance(value, Mapping) else None
    return value


def _scope_names(value: object) -> list[str] | None:
    if value is None:
        return []
    if isinstance(value, str):
        return value.split(" ")
    if isinstance(value, list) and all(isinstance(each, str) for each in value):
        return value
    return None
