"""Which of a request's credential headers are for the gateway, and which for the upstream."""

from gateway.core.errors import Code, Refusal
from gateway.core.tokens import holds_token

REPEAT_SEPARATOR = b"\n"
"""Stands between the values of a repeated header. No value can hold it."""

TWO_TOKENS = Refusal(Code.BAD_REQUEST, "two_tokens", "The request has two different tokens.")

_TWO_AUTHORIZATIONS = Refusal(
    Code.BAD_REQUEST, "two_authorizations", "The request has two Authorization headers."
)
_SCHEMES = (b"bearer", b"apikey")

Header = tuple[bytes, bytes]
Credentials = tuple[bytes, tuple[Header, ...]]
"""The token to check (empty for none), and the headers that belong to the upstream."""


def token_in(authorization: bytes) -> bytes:
    """What an `Authorization` value carries under one of our schemes, or nothing."""
    scheme, _, token = authorization.partition(b" ")
    return token.lstrip(b" \t") if scheme.lower() in _SCHEMES else b""


def sort_credentials(authorization: bytes, api_key: bytes, legacy: bool) -> Credentials | Refusal:
    """With `legacy`, a value of any shape may be a token of ours."""
    if REPEAT_SEPARATOR in authorization:
        return _TWO_AUTHORIZATIONS
    bearer = token_in(authorization)
    if not api_key:
        if bearer or not authorization or holds_token(authorization):
            return bearer, ()
        return b"", ((b"Authorization", authorization),)

    api_key, *repeats = api_key.split(REPEAT_SEPARATOR)
    if any(repeat != api_key for repeat in repeats):
        return TWO_TOKENS
    if not authorization or api_key in authorization.split():
        return api_key, ()
    if not holds_token(authorization):
        return api_key, ((b"Authorization", authorization),)
    if legacy or holds_token(api_key):
        return TWO_TOKENS
    return bearer, ((b"X-API-Key", api_key),)


def foreign_credentials(authorization: bytes, api_key: bytes) -> tuple[Header, ...]:
    """For a public route: the credential headers that hold nothing of our tokens' shape."""
    return tuple(
        (name, value)
        for name, values in ((b"Authorization", authorization), (b"X-API-Key", api_key))
        for value in values.split(REPEAT_SEPARATOR)
        if value and not holds_token(value)
    )
