"""The Lua scripts, which every connection loads before it is used."""

from hashlib import sha1
from pathlib import Path
from typing import NamedTuple


class Script(NamedTuple):
    source: bytes
    sha: str


def _script(name: str) -> Script:
    source = Path(__file__).with_name(f"{name}.lua").read_bytes()
    return Script(source, sha1(source, usedforsecurity=False).hexdigest())


LIMITER = _script("limiter")
PUBLISH = _script("publish")
FILL = _script("fill")
PEEK = _script("peek")
ALL = (LIMITER, PUBLISH, FILL, PEEK)
