"""Sorts a request's headers into those to forward, those to act on and those to drop."""

import logging
import re
from collections.abc import Iterable
from functools import cache, lru_cache

from gateway.core.addresses import Networks, forwarded_client
from gateway.core.credentials import REPEAT_SEPARATOR, Header
from gateway.core.errors import Code, Refusal
from gateway.proxy.call import Call

log = logging.getLogger(__name__)

_BAD_FRAMING = Refusal(
    Code.BAD_REQUEST, "bad_framing", "The only Transfer-Encoding is 'chunked', in HTTP/1.1."
)

_READ_AND_FORWARDED = frozenset(
    {
        "access-control-request-headers",
        "access-control-request-method",
        "origin",
        "user-agent",
        "x-correlation-id",
    }
)
_READ_CREDENTIALS = frozenset({"authorization", "x-api-key"})
_READ_AND_REWRITTEN = frozenset(
    {
        "connection",
        "content-length",
        "expect",
        "host",
        "transfer-encoding",
        "upgrade",
        "x-forwarded-for",
        "x-forwarded-host",
        "x-forwarded-prefix",
        "x-forwarded-proto",
        "x-request-id",
    }
)
_OVERRIDES = frozenset({"x-http-method", "x-http-method-override", "x-method-override"})
_HOP_BY_HOP = ("http2-settings", "keep-alive", "proxy-authorization", "proxy-connection", "te")
# Some frameworks serve the path in these instead of the one that was checked.
_PATH_OVERRIDES = ("x-original-url", "x-rewrite-url")
_PROXY_CLAIMS = ("forwarded", "x-real-ip")
_ORDINARY = _READ_AND_FORWARDED | _READ_CREDENTIALS | {"host", "x-request-id"}

_OVERRIDE, _PROXY_CLAIM = "method override", "proxy claim"
_PLAIN, _DROPPED = ("", True), ("", False)
_LOOK_ALIKES = re.compile("[^a-z0-9]")
_LONGEST_REMEMBERED_NAME = 64
_MOST_REMEMBERED_NAMES = 2048

_treatments: dict[bytes, tuple[str, bool]] = {}


def folded_name(name: bytes) -> str:
    """The name as a CGI-style server sees it, where `X_Gateway.Tenant` is `x-gateway-tenant`."""
    return _LOOK_ALIKES.sub("-", name.decode("latin-1").lower())


def _treatment(raw_name: bytes) -> tuple[str, bool]:
    """The key to note a header under, if any, and whether it is forwarded as it is."""
    name, folded = raw_name.decode("latin-1").lower(), folded_name(raw_name)
    if name in _READ_AND_FORWARDED:
        return name, True
    if name in _READ_CREDENTIALS or name in _READ_AND_REWRITTEN:
        return name, False
    if folded in _OVERRIDES:
        return _OVERRIDE, True
    if name in _HOP_BY_HOP or folded in _PATH_OVERRIDES:
        return _DROPPED
    if folded in _READ_AND_REWRITTEN or folded.startswith("x-gateway-"):
        return _DROPPED
    if folded in _PROXY_CLAIMS or folded.startswith("x-forwarded-"):
        return (_PROXY_CLAIM, True) if name == folded else _DROPPED
    return _PLAIN


def _learn(name: bytes) -> tuple[str, bool]:
    treatment = _treatment(name)
    if len(name) <= _LONGEST_REMEMBERED_NAME:
        if len(_treatments) >= _MOST_REMEMBERED_NAMES:
            _treatments.clear()
        _treatments[name] = treatment
    return treatment


def is_plain(name: bytes) -> bool:
    """Whether the header means nothing to the gateway, which makes it safe as a trailer."""
    return _treatment(name) == _PLAIN


@lru_cache(maxsize=32)
def listed_names(value: bytes) -> frozenset[bytes]:
    """The members of a comma-separated header such as `Connection`, in lower case."""
    members = value.replace(REPEAT_SEPARATOR, b",").lower().split(b",")
    return frozenset(member.strip(b" \t") for member in members)


def sort_headers(call: Call, headers: Iterable[Header], trusted: Networks) -> None:
    """Fill in what the headers say about `call`: its address, its body, its method."""
    forwarded, noted = call.headers, call.noted
    for header in headers:
        key, is_forwarded = _treatments.get(header[0]) or _learn(header[0])
        if is_forwarded:
            forwarded.append(header)
        if key:
            noted[key] = noted[key] + REPEAT_SEPARATOR + header[1] if key in noted else header[1]
    if not _ORDINARY.issuperset(noted):
        _read_framing(call)
        _read_forwarding(call, trusted)
        if "connection" in noted:
            _read_connection(call)
        if _OVERRIDE in noted:
            methods = listed_names(noted[_OVERRIDE]) - {b""}
            call.overrides = tuple(sorted(method.upper().decode("latin-1") for method in methods))


def _read_framing(call: Call) -> None:
    noted = call.noted
    if "transfer-encoding" in noted:
        is_chunked = noted["transfer-encoding"].lower() == b"chunked"
        if not is_chunked or not call.is_http11 or "content-length" in noted:
            call.malformed = _BAD_FRAMING
        call.chunked = True
    elif "content-length" in noted:
        # The parser has checked the digits, but not how many zeros lead them.
        call.length = int(noted["content-length"].lstrip(b"0") or b"0")
    if "expect" in noted and call.is_http11:
        call.expects_continue = noted["expect"].lower() == b"100-continue"


def _read_forwarding(call: Call, trusted: Networks) -> None:
    noted = call.noted
    call.from_proxy = call.peer in trusted
    forwarded_for = noted.get("x-forwarded-for", b"").replace(REPEAT_SEPARATOR, b", ")
    if call.from_proxy:
        if forwarded_for:
            call.address = forwarded_client(call.peer, forwarded_for, trusted)
        return
    if forwarded_for:
        _warn_of_untrusted_proxy()
    if _PROXY_CLAIM in noted:
        call.headers = [each for each in call.headers if _treatment(each[0])[0] != _PROXY_CLAIM]


@cache
def _warn_of_untrusted_proxy() -> None:
    log.warning(
        "X-Forwarded-For came from a peer that is not in trusted_proxies, and is replaced. "
        "If a load balancer stands in front of the gateway, list it there."
    )


def _read_connection(call: Call) -> None:
    names = listed_names(call.noted["connection"])
    if not names <= {b"keep-alive", b"close"}:
        call.headers = [each for each in call.headers if each[0].lower() not in names]
        call.websocket = (
            b"upgrade" in names
            and b"websocket" in listed_names(call.noted.get("upgrade", b""))
            and call.method == "GET"
            and call.is_http11
            and not (call.length or call.chunked)
        )
