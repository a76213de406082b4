"""Fetches an issuer's key set, and picks out the keys that may check a signature."""

import ssl
import warnings
from pathlib import Path
from typing import Any

import aiohttp
import orjson
from joserfc.errors import JoseError, SecurityWarning
from joserfc.jwk import JWKRegistry, Key

FETCH_TIMEOUT = 5.0
LARGEST_KEY_SET = 1024 * 1024
MOST_KEYS = 100

_PUBLIC_KEY_TYPES = ("RSA", "EC", "OKP")
_PUBLIC_MEMBERS = ("kty", "kid", "use", "alg", "key_ops", "n", "e", "crv", "x", "y")


class KeySetError(Exception):
    """Says why there is no key set, without quoting the URL or the answer."""


async def fetch_keys(url: str, ca_file: Path | None) -> list[Key]:
    try:
        return read_keys(await _download(url, ca_file))
    except TimeoutError:
        raise KeySetError(f"it did not answer within {FETCH_TIMEOUT:g} s") from None
    except aiohttp.ClientConnectorCertificateError:
        raise KeySetError("its certificate is not trusted; see auth.jwt.ca_file") from None
    except OSError as error:
        raise KeySetError(f"it cannot be reached ({error.strerror})") from None
    except (aiohttp.ClientError, ValueError) as error:
        raise KeySetError(f"the request failed ({type(error).__name__})") from None


async def _download(url: str, ca_file: Path | None) -> bytes:
    tls = True if ca_file is None else ssl.create_default_context(cafile=ca_file)
    async with (
        aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(FETCH_TIMEOUT)) as session,
        # A redirect could lead from https to http, or to a host that nobody configured.
        session.get(url, ssl=tls, allow_redirects=False) as answer,
    ):
        if answer.status != 200:
            hint = ", and redirects are not followed" if answer.status // 100 == 3 else ""
            raise KeySetError(f"it answered {answer.status}{hint}")
        body = bytearray()
        async for piece in answer.content.iter_chunked(64 * 1024):
            body += piece
            if len(body) > LARGEST_KEY_SET:
                raise KeySetError(f"its answer is over {LARGEST_KEY_SET} bytes")
    return bytes(body)


def read_keys(document: bytes) -> list[Key]:
    """A key that is weak, unreadable or of an unknown kind does not spoil the others."""
    try:
        entries = orjson.loads(document.removeprefix(b"\xef\xbb\xbf"))["keys"]
    except (ValueError, KeyError, TypeError):
        entries = None
    if not isinstance(entries, list):
        raise KeySetError('its answer is not a key set, which is JSON with a list of "keys"')
    if len(entries) > MOST_KEYS:
        raise KeySetError(f"it has over {MOST_KEYS} keys")
    return [key for key in map(_public_key, entries) if key is not None]


def _public_key(entry: Any) -> Key | None:
    if not isinstance(entry, dict) or entry.get("kty") not in _PUBLIC_KEY_TYPES:
        return None
    members = {name: entry[name] for name in _PUBLIC_MEMBERS if entry.get(name) is not None}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", SecurityWarning)  # joserfc only warns of a short key.
            key = JWKRegistry.import_key(members)
        key.check_use("sig")
        key.check_key_op("verify")
    except (JoseError, SecurityWarning, ValueError, KeyError, TypeError):
        return None
    return key
