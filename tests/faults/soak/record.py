"""What the clients saw and what was done meanwhile. Times are on the monotonic clock."""

from collections import defaultdict
from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

BUCKET_RATE = 20
"""A second, and the size of each limited bucket."""


@dataclass(eq=False)
class Credential:
    secret: str
    id: str = ""
    tenant: str = ""
    forged: bool = False
    bucket: str | None = None
    """Names the limited bucket that it draws on, which is its own or its tenant's."""
    revoke_began: float = inf
    revoke_returned: float = inf
    reached_redis: bool = False


class Exchange(NamedTuple):
    """A request whose answer came whole."""

    credential: Credential
    sent: float
    received: float
    status: int
    request_id: bytes


@dataclass
class Record:
    exchanges: list[Exchange] = field(default_factory=list)
    broken: int = 0
    faults: list[str] = field(default_factory=list)
    outages: dict[str, list[tuple[float, float]]] = field(default_factory=lambda: defaultdict(list))
    """For `redis` and `database`, the spells in which a worker may have been without it."""

    def overlaps(self, store, start, end):
        return any(began <= end and start <= ended for began, ended in self.outages[store])
