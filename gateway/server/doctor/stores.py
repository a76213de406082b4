"""Checks of the database and of Redis, and of their clocks against this machine's."""

import time
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import TYPE_CHECKING

from sqlalchemy import func, select, text

from gateway.core.failures import GatewayError, StoreUnavailableError
from gateway.server.doctor.findings import Finding, error, ok, warning
from gateway.stores.database import Database, revisions
from gateway.stores.database.schema import tenants
from gateway.stores.database.sqlite import FILE_NAME

if TYPE_CHECKING:
    from gateway.stores.redis.client import RedisClient

_TOLERATED_SKEW = 2.0


async def check_database(database: Database, data_dir: Path) -> list[Finding]:
    embedded = database.dialect == "sqlite"
    if embedded and not (data_dir / FILE_NAME).exists():
        return [ok("database", f"{database.label} will be made on first use.")]
    findings: list[Finding] = []
    try:
        revision = await database.revision()
        findings += ok("database", f"{database.label} answers."), _judge_schema(revision)
        if revisions.is_usable(revision) and not await _has_tenants(database):
            remedy = "Run `gateway tenant create SLUG`."
            findings.append(warning("tenants", "There is no tenant, so no token passes.", remedy))
        if not embedded:
            findings.append(await _check_clock("PostgreSQL", lambda: _time_of(database)))
    except StoreUnavailableError as failure:
        remedy = (
            "Check the file's owner and its disk, or restore it from a backup."
            if embedded
            else "Check that PostgreSQL runs, and the host, user, password and name in `database`."
        )
        findings.append(error("database", str(failure), remedy))
    return findings


def _judge_schema(revision: str | None) -> Finding:
    latest = revisions.latest()
    if not revisions.is_usable(revision):
        found = "There are no tables" if revision is None else f"The schema is at {revision}"
        return error("schema", f"{found}; this release needs {latest}.", "Run `gateway migrate`.")
    if revision != latest:
        message = f"The schema is at {revision}, ahead of this release's {latest}."
        return warning("schema", message, "Finish the upgrade on this node.")
    return ok("schema", f"The schema is at {revision}, the latest.")


async def _has_tenants(database: Database) -> bool:
    async with database.reading() as conn:
        return bool(await conn.scalar(select(func.count()).select_from(tenants)))


async def _time_of(database: Database) -> float:
    async with database.reading() as conn:
        return float(await conn.scalar(text("SELECT extract(epoch FROM clock_timestamp())")))


async def check_redis(redis: "RedisClient | None") -> list[Finding]:
    if redis is None:
        return [ok("redis", "Not used. Limits are counted in memory, and reset at a restart.")]
    try:
        await redis.verify()
        findings = [ok("redis", f"{redis.label} answers."), await _check_clock("Redis", redis.time)]
    except GatewayError as failure:
        remedy = "Check that Redis runs, and the host, password and options in `redis`."
        return [error("redis", str(failure), remedy)]
    try:
        report: bytes = await redis.call("", "INFO", "memory")
    except StoreUnavailableError:  # An ACL may keep INFO from us.
        return findings
    memory = dict(line.split(":", 1) for line in report.decode().splitlines() if ":" in line)
    policy = memory.get("maxmemory_policy", "noeviction")
    if memory.get("maxmemory", "0") != "0" and policy != "noeviction":
        message = f"With maxmemory-policy {policy}, a full Redis forgets spent limits and quotas."
        findings.append(warning("redis", message, "Set maxmemory-policy to noeviction."))
    return findings


async def _check_clock(store: str, read_time: Callable[[], Awaitable[float]]) -> Finding:
    asked = time.time()
    theirs = await read_time()
    return judge_clock(store, asked, theirs, time.time())


def judge_clock(store: str, asked: float, theirs: float, answered: float) -> Finding:
    """The store read its clock somewhere between `asked` and `answered`."""
    skew = max(asked - theirs, theirs - answered)
    if skew <= _TOLERATED_SKEW:
        return ok("clock", f"This machine's clock agrees with {store}'s.")
    side = "ahead of" if asked > theirs else "behind"
    message = f"This machine's clock is {skew:.0f} s {side} {store}'s, which shifts expiry times."
    return warning("clock", message, "Turn on time synchronisation (NTP) on both machines.")
