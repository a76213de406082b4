"""Opens one connection with redis-py, and says in plain words why that failed."""

import asyncio
from collections.abc import Callable
from typing import Any, cast

import hiredis
from redis import exceptions
from redis.asyncio.connection import Connection, SSLConnection

from gateway.core.failures import StoreUnavailableError
from gateway.core.redis_urls import Address, RedisUrl

CONNECT_TIMEOUT = 2.0
_CLOSED = "Connection closed by server."
FAILURES = (exceptions.RedisError, OSError, StoreUnavailableError)

Command = tuple[str | bytes | int | float, ...]
# Its stub allows only a tuple of one.
pack_command = cast(Callable[[Command], bytes], hiredis.pack_command)


class MisconfiguredError(StoreUnavailableError):
    """Redis answers, but waiting will not make it usable."""


class _Replies(asyncio.Protocol):
    def __init__(self, on_reply: Callable[[Any], None], as_error: Callable[[str], Any]) -> None:
        self._on_reply = on_reply
        self._reader = hiredis.Reader(protocolError=exceptions.InvalidResponse, replyError=as_error)
        self.end: asyncio.Future[Exception] = asyncio.Future()

    def data_received(self, data: bytes) -> None:
        self._reader.feed(data)
        try:
            while not self.end.done() and (reply := self._reader.gets()) is not False:
                self._on_reply(reply)
        except Exception as error:
            self.end.set_result(error)

    def connection_lost(self, exc: Exception | None) -> None:
        if not self.end.done():
            self.end.set_result(exc or exceptions.ConnectionError(_CLOSED))


class Wire(Connection):
    """Writes and reads without coroutines, which spares each batch two turns of the loop."""

    def write(self, data: bytes) -> None:
        writer = self._writer
        # On a closing socket the reader is about to fail, and every caller with it.
        if writer is not None and not writer.is_closing():
            writer.write(data)

    def abort(self) -> None:
        if self._writer is not None:
            self._writer.transport.abort()

    async def listen(self, on_reply: Callable[[Any], None]) -> None:
        """Pass on each reply as it arrives, errors too. Raises when the connection ends."""
        writer = self._writer
        if writer is None or writer.is_closing() or await self.can_read():
            raise exceptions.ConnectionError(_CLOSED)
        replies = _Replies(on_reply, self._parser.parse_error)
        writer.transport.set_protocol(replies)
        raise await replies.end

    async def ask(self, command: Command) -> Any:
        self.write(pack_command(command))
        return await self.read_response()


class TlsWire(Wire, SSLConnection):
    pass


async def connect(url: RedisUrl, address: Address, first: list[Command]) -> tuple[Wire, Any]:
    """Connect and run the `first` commands. Gives the reply to the last of them."""
    settings: dict[str, Any] = {**url.login, **(url.tls or {})}
    wire = (Wire if url.tls is None else TlsWire)(
        host=address.host,
        port=address.port,
        db=url.db,
        protocol=2,
        socket_timeout=None,
        driver_info=None,
        **settings,
    )
    reply = None
    try:
        async with asyncio.timeout(CONNECT_TIMEOUT):
            await wire.connect()  # type: ignore[no-untyped-call]
            for command in first:
                reply = await wire.ask(command)
    except BaseException:
        await wire.disconnect(nowait=True)
        raise
    return wire, reply


def explain(error: BaseException, where: object, url: RedisUrl) -> StoreUnavailableError:
    if isinstance(error, StoreUnavailableError):
        return error
    text = str(error)
    for secret in filter(None, (url.login["password"], url.sentinel_login["password"])):
        text = text.replace(secret, "[secret]")
    if remedy := _remedy(error, url):
        return MisconfiguredError(f"Redis at {where} {remedy}.")
    if isinstance(error, TimeoutError | exceptions.TimeoutError):
        return StoreUnavailableError(f"Redis at {where} does not answer.")
    if isinstance(error, exceptions.OutOfMemoryError):
        return StoreUnavailableError(f"Redis at {where} is out of memory.")
    if isinstance(error, exceptions.ReadOnlyError):
        return StoreUnavailableError(f"Redis at {where} is a read-only replica.")
    if isinstance(error.__cause__, ConnectionRefusedError):
        return StoreUnavailableError(f"Redis at {where} refuses connections.")
    return StoreUnavailableError(f"Redis at {where} failed: {text[:200].rstrip('.')}.")


def _remedy(error: BaseException, url: RedisUrl) -> str | None:
    text = str(error)
    if isinstance(error, exceptions.AuthenticationError):
        if url.login["password"] is None:
            return "wants a password; put it in the URL, as in redis://:PASSWORD@host"
        return "refused the user name or password in the redis URL"
    if isinstance(error, exceptions.NoPermissionError):
        return "denies this user a command or key; allow scripts and the keys gw1:*"
    if "CERTIFICATE_VERIFY_FAILED" in text:
        return "has a certificate that is not trusted for this host; add ?ca_file=PATH to the URL"
    if any(sign in text for sign in ("PEM lib", "NO_CERTIFICATE_OR_CRL", "KEY_VALUES_MISMATCH")):
        return "cannot be used with these TLS files; give PEM, and a key that fits the certificate"
    if "DB index is out of range" in text:
        return f"has no database {url.db}"
    if "cluster support disabled" in text:
        return "is not a Cluster; begin the URL with redis://"
    if url.kind != "cluster" and (
        isinstance(error, exceptions.AskError | exceptions.ClusterCrossSlotError)
        or "cluster mode" in text
    ):
        return "is part of a Cluster; begin the URL with redis+cluster://"
    return None
