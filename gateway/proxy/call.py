"""The one context that a request carries from its first byte to its audit row."""

from time import monotonic, time

from gateway.core.addresses import Address
from gateway.core.credentials import Header
from gateway.core.errors import Refusal
from gateway.core.records import Grant, Tenant
from gateway.core.request_ids import new_request_id
from gateway.core.routes import Match, Routing
from gateway.core.verdicts import PASSED, Verdict

NO_LIMIT: Verdict = (PASSED, 0, 0, 0, 0)


class Call:
    """Defaults stand on the class, so that an ordinary request pays only for what it sets."""

    # What the client sent.
    method = ""
    host = ""
    path = ""
    query: str | None = None
    """None when the target has no `?`, which differs from an empty query."""
    is_http11 = True
    keep_alive = False
    length = 0
    """The declared size of the body."""
    chunked = False
    expects_continue = False
    websocket = False
    overrides: tuple[str, ...] = ()
    malformed: Refusal | None = None
    from_proxy = False
    """Whether the peer is one of `trusted_proxies`."""
    is_ours_to_forward = True
    """False when another proxy only asks, and will send the request on as it is."""

    # What the gate found.
    routing: Routing | None = None
    guarded: tuple[Match, ...] = ()
    """The matches that need a token."""
    token = b""
    token_from_query = False
    token_is_foreign = False
    """Whether the token lacks our shape, as an imported key does."""
    token_is_jwt = False
    digest = b""
    upstream_credentials: tuple[Header, ...] = ()
    tenant: Tenant | None = None
    grant: Grant | None = None
    max_body: int | None = None
    verdict = NO_LIMIT
    preflight = False

    # How the answer went.
    status = 0
    """Set once the head of a final answer has been passed on."""
    bytes_in = 0
    bytes_out = 0

    def __init__(self, peer: Address, secure: bool = False) -> None:
        self.time = now = time()
        self.started = monotonic()
        self.id = new_request_id(now)
        self.peer = self.address = peer
        self.secure = secure
        self.headers: list[Header] = []
        """The headers that go upstream as they are."""
        self.noted: dict[str, bytes] = {}
        """The headers that mean something to the gateway, by lower-case name."""
        self.observed: list[Refusal] = []
        """What would have refused the request, but for the route's `observe`."""
