"""What one worker holds in memory: every tenant, and the tokens that it has met lately."""

from collections import deque
from functools import lru_cache
from sys import intern

from gateway.core.records import Change, Grant, Tenant

_FORGOTTEN = -1


@lru_cache(maxsize=1024)
def _shared(owner: str) -> str:
    return owner


class View:
    """A tenant's version only moves forward here, so late or old news never undoes a change."""

    def __init__(self, capacity: int) -> None:
        self.tenants: dict[str, Tenant] = {}
        self.grants: dict[bytes, Grant] = {}
        self.oldest_current: dict[str, int] = {}
        """For each tenant, the lowest `as_of` with which a grant is current."""
        self.swept: dict[str, int] = {}
        """The version through which the database's changes have been applied to the grants."""
        self._floor: dict[str, int] = {}
        self._capacity = capacity
        self._arrivals: deque[bytes] = deque()

    def version(self, slug: str) -> int:
        tenant = self.tenants.get(slug)
        return 0 if tenant is None else tenant.version

    def learn(self, tenant: Tenant) -> None:
        """Take a newer tenant without knowing which of its tokens changed on the way."""
        if tenant.version > self.version(tenant.slug):
            self.tenants[tenant.slug] = tenant
            self.oldest_current[tenant.slug] = tenant.version

    def sweep(self, change: Change) -> None:
        """Apply a step of the feed, after which the tenant's other grants are current again."""
        slug, version = change.tenant.slug, change.tenant.version
        swept = self.swept.get(slug, 0)
        if version <= swept:
            return
        # A version inside one step was never the database's: it is from before a restore.
        unbroken = 0 < swept == change.previous_version and not swept < self.version(slug) < version
        if unbroken and change.digests is not None:
            for digest in change.digests:
                # Marked and not removed, which keeps its place among the arrivals.
                if (grant := self.grants.get(digest)) and grant.as_of < version:
                    grant.as_of = _FORGOTTEN
        else:
            self._floor[slug] = version
        self.swept[slug] = version
        if version >= self.version(slug):
            self.tenants[slug] = change.tenant
            self.oldest_current[slug] = self._floor[slug]

    def drop(self, slug: str) -> None:
        """Forget a tenant that the database no longer has."""
        self.oldest_current[slug] = self.tenants.pop(slug).version + 1
        self.swept.pop(slug, None)

    def keep(self, digest: bytes, grant: Grant) -> bool:
        """False if it was read at another version than the tenant's, as when a change raced it."""
        tenant = self.tenants.get(grant.tenant)
        if tenant is None or tenant.version != grant.as_of:
            return False
        # One object for what many grants have in common.
        grant.tenant, grant.as_of = intern(grant.tenant), tenant.version
        if grant.owner is not None:
            grant.owner = _shared(grant.owner)
        if digest not in self.grants:
            self._arrivals.append(digest)
        self.grants[digest] = grant
        if len(self._arrivals) > self._capacity:
            del self.grants[self._arrivals.popleft()]
        return True
