"""Download links for archive files. The signature is the only credential that they need."""

import hmac
from typing import Final, NamedTuple, Self
from urllib.parse import quote

from sqlalchemy import select

from gateway.audit.manifest import ArchiveFile
from gateway.stores.database import Database
from gateway.stores.database.audit_tables import audit_link_key

LIFETIME_SECONDS: Final = 15 * 60


class Link(NamedTuple):
    path: str
    """On the admin listener, with the query."""
    expires_at: int


class LinkSigner:
    def __init__(self, key: bytes) -> None:
        self._key = key

    @classmethod
    async def load(cls, database: Database) -> Self:
        async with database.reading() as conn:
            return cls((await conn.execute(select(audit_link_key.c.key))).scalar_one())

    def link(self, file: ArchiveFile, now: float) -> Link:
        expires = int(now) + LIFETIME_SECONDS
        signature = self._sign(file.tenant, file.id, str(expires))
        place = f"/api/v1/tenants/{quote(file.tenant, safe='')}/archives/{file.id}"
        return Link(f"{place}?expires={expires}&signature={signature}", expires)

    def honours(self, tenant: str, file_id: str, expires: str, signature: str, now: float) -> bool:
        genuine = self._sign(tenant, file_id, expires).encode()
        given = signature.encode(errors="replace")
        return hmac.compare_digest(genuine, given) and now < int(expires)

    def _sign(self, *parts: str) -> str:
        # With each part's length, no two links have the same message.
        message = "".join(f"{len(part)}:{part}" for part in ("archive link 1", *parts))
        return hmac.digest(self._key, message.encode(errors="replace"), "sha256").hex()
