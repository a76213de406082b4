"""Reads the head of an upstream's answer, leaving the bytes of its other headers as they are."""

import re
from functools import lru_cache

from httptools import HttpParserError, HttpResponseParser

from gateway.proxy.bodies import FramingError
from gateway.proxy.request_headers import listed_names

MAX_ANSWER_HEAD = 256 * 1024

_TAKEN_NAMES = (
    rb"con(?:nection|tent-length)|keep-alive|proxy-(?:authenticate|connection)|te|"
    rb"transfer-encoding|upgrade|x-request-id"
)
_split_at_taken = re.compile(rb"\r\n(?i:(%b)):([^\r\n]*)" % _TAKEN_NAMES).split
_is_taken = re.compile(_TAKEN_NAMES, re.IGNORECASE).fullmatch
_STATUS_LINE = re.compile(rb"HTTP/1\.([01]) (([1-9][0-9][0-9])(?: [\t -~\x80-\xff]{0,1024})?)")
_EVENT_STREAM = re.compile(rb"\r\ncontent-type:[ \t]*text/event-stream", re.IGNORECASE)
_LONGEST_LENGTH = 18


class _SyntaxCheck:
    """Has llhttp check header lines, behind a status that ends the message with its head."""

    def __init__(self) -> None:
        self._feed = HttpResponseParser(None).feed_data

    def check(self, lines: bytes) -> None:
        try:
            self._feed(b"HTTP/1.1 204 No Content%b\r\n\r\n" % lines)
        except HttpParserError:
            self._feed = HttpResponseParser(None).feed_data
            raise FramingError("bad header") from None


_check_syntax = _SyntaxCheck().check


@lru_cache(maxsize=128)
def _read_status_line(line: bytes) -> tuple[bool, int, bytes]:
    """Whether it is HTTP/1.1, its status, and its text from the status on."""
    parts = _STATUS_LINE.fullmatch(line)
    if parts is None:
        raise FramingError("bad status line")
    return parts[1] == b"1", int(parts[3]), parts[2]


def is_answer_trailer(name: bytes) -> bool:
    return _is_taken(name) is None


def drop_headers(lines: bytes, name_pattern: bytes) -> bytes:
    return re.sub(rb"(?i)\r\n(?:%b):[^\r]*" % name_pattern, b"", lines)


class AnswerHead:
    """Raises `FramingError` for a head that is malformed, or unclear about where the body ends."""

    __slots__ = ("chunked", "keep_alive", "length", "lines", "status", "status_text", "upgrade")

    def __init__(self, head: bytes) -> None:
        """`head` comes without its last line break and the blank line."""
        status_line = head.partition(b"\r\n")[0]
        is_http11, self.status, self.status_text = _read_status_line(status_line)
        self.keep_alive = is_http11
        self.length: int | None = None
        self.chunked = False
        self.upgrade = b""

        parts = _split_at_taken(head[len(status_line) :])
        self.lines = b"".join(parts[::3])
        """The end-to-end headers but `Content-Length`, each after its line break."""
        _check_syntax(self.lines)
        connection = b""
        for index in range(1, len(parts), 3):
            name, value = parts[index].lower(), parts[index + 1].strip(b" \t")
            if name == b"content-length":
                if self.length is not None or not value.isdigit() or len(value) > _LONGEST_LENGTH:
                    raise FramingError("bad Content-Length")
                self.length = int(value)
            elif name == b"connection":
                connection += b"," + value
            elif name == b"transfer-encoding":
                if self.chunked or not is_http11 or value.lower() != b"chunked":
                    raise FramingError("bad Transfer-Encoding")
                self.chunked = True
            elif name == b"upgrade":
                self.upgrade = value.lower()
        if self.chunked and self.length is not None:
            raise FramingError("both Content-Length and Transfer-Encoding")
        if connection == b",keep-alive":
            self.keep_alive = True
        elif connection:
            self._read_connection(listed_names(connection))

    def _read_connection(self, names: frozenset[bytes]) -> None:
        self.keep_alive = b"close" not in names and (self.keep_alive or b"keep-alive" in names)
        if others := names - {b"keep-alive", b"close", b"upgrade", b""}:
            self.lines = drop_headers(self.lines, b"|".join(map(re.escape, sorted(others))))

    @property
    def is_event_stream(self) -> bool:
        return _EVENT_STREAM.search(self.lines) is not None
