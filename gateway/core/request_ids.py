"""Request ids. They begin with the time, so an id leads to its audit row without an index."""

from random import getrandbits


def new_request_id(now: float) -> bytes:
    """32 hex digits: milliseconds since 1970 in the first 12, then 80 random bits."""
    return (int(now * 1000) << 80 | getrandbits(80)).to_bytes(16).hex().encode()
