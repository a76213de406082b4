"""Stores a file's tokens in one transaction. What is there already is never changed."""

import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

from sqlalchemy import Column, Row, delete, insert, select
from sqlalchemy.ext.asyncio import AsyncConnection

from gateway.core.records import Change, Tenant
from gateway.core.tokens import tenant_of
from gateway.manage.access import Context, Edit, Permission, begin_edit
from gateway.manage.bounds import require_permitted
from gateway.manage.errors import ManageError, NotFoundError
from gateway.manage.importing.entries import Entry, Source, UnusableFileError
from gateway.manage.importing.rows import token_of
from gateway.manage.tenants import add_tenant, require_operator
from gateway.manage.token_records import Token, row_for
from gateway.manage.views import token_terms
from gateway.stores.database.schema import deleted_tokens, events, token_activity, tokens

T = TypeVar("T")
Placed = tuple[Entry, Token]

_TIMEOUT = 600.0
_BATCH = 2000
_ENOUGH_PROBLEMS = 50


@dataclass(frozen=True)
class ImportOptions:
    tenant: str | None = None
    """For entries that name none."""
    create_tenants: bool = False
    dry_run: bool = False


@dataclass
class ImportResult:
    tokens: list[Token] = field(default_factory=list)
    unchanged: int = 0
    """Entries that were imported before, or that repeat another."""
    new_tenants: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    reached: bool = True


class _RehearsalOver(Exception):  # noqa: N818
    """Rolls a dry run back, after it has done all that a real one does."""


async def import_tokens(context: Context, source: Source, options: ImportOptions) -> ImportResult:
    require_operator(context)
    result = ImportResult(warnings=source.warnings)
    by_tenant = _read_entries(context, source, options)
    changes: list[Change | None] = []
    try:
        async with context.stores.database.transaction(_TIMEOUT) as conn:
            edits = await _lock_tenants(context, conn, by_tenant, options, result)
            problems: list[str] = []
            for edit in edits:
                new = await _new_among(context, edit, by_tenant[edit.tenant.slug], source, problems)
                if new and not problems:
                    await _store(edit, new)
                    result.tokens += new
            if problems:
                raise UnusableFileError(problems)
            if options.dry_run:
                raise _RehearsalOver
            changes = [await edit.conclude() for edit in edits]
    except _RehearsalOver:
        pass
    for change in filter(None, changes):
        result.reached &= await context.stores.cache.publish(change)
    result.unchanged = len(source.entries) - len(result.tokens)
    return result


def _read_entries(
    context: Context, source: Source, options: ImportOptions
) -> dict[str, list[Placed]]:
    by_tenant: dict[str, list[Placed]] = defaultdict(list)
    by_digest: dict[bytes, Entry] = {}
    by_id: dict[str, Entry] = {}
    problems: list[str] = []
    defaults: dict[str, object] = {} if options.tenant is None else {"tenant": options.tenant}
    now = time.time()
    for entry in source.entries:
        if len(problems) > _ENOUGH_PROBLEMS:
            break
        try:
            token = token_of(defaults | entry.values, context.caller.actor, now)
        except ManageError as error:
            problems += _located(entry, error)
            continue
        if (first := by_digest.setdefault(token.digest, entry)) is not entry:
            if first.values != entry.values:
                problems.append(
                    f"{entry.place}: the key of {first.place} again, with other fields."
                )
        elif (first := by_id.setdefault(token.id, entry)) is not entry:
            problems.append(f"{entry.place}: id: {first.place} has the same.")
        else:
            by_tenant[token.tenant].append((entry, token))
    if problems:
        raise UnusableFileError(problems)
    keys = (str(entry.values.get("token", "")).encode() for entry in source.entries)
    if not context.config.auth.legacy_tokens and not all(map(tenant_of, keys)):
        source.warnings.append(
            "Keys that this gateway did not make work only with auth.legacy_tokens: true."
        )
    return by_tenant


async def _lock_tenants(
    context: Context,
    conn: AsyncConnection,
    by_tenant: dict[str, list[Placed]],
    options: ImportOptions,
    result: ImportResult,
) -> list[Edit]:
    edits, missing = [], []
    for slug in sorted(by_tenant):  # In one order, or two imports could deadlock.
        try:
            edits.append(await begin_edit(conn, context.caller, slug, Permission.OPERATE))
        except NotFoundError:
            if options.create_tenants:
                edits.append(await add_tenant(conn, context.caller, Tenant(slug)))
                result.new_tenants.append(slug)
            else:
                missing.append(f"{by_tenant[slug][0][0].place}: there is no tenant '{slug}'.")
    if missing:
        raise UnusableFileError(["Create the tenants first, or add --create-tenants.", *missing])
    return edits


async def _new_among(
    context: Context, edit: Edit, placed: list[Placed], source: Source, problems: list[str]
) -> list[Token]:
    digests = [token.digest for _, token in placed]
    stored = await _rows_by(
        edit.conn, tokens.c.digest, digests, tokens.c.tenant, tokens.c.revoked_at
    )
    deleted = await _rows_by(edit.conn, deleted_tokens.c.digest, digests)
    taken = await _rows_by(edit.conn, tokens.c.id, [token.id for _, token in placed])
    new = []
    for entry, token in placed:
        if len(problems) > _ENOUGH_PROBLEMS:
            break
        if token.digest in deleted:
            source.warn(f"{entry.place}: this key was deleted, and stays so.")
        elif (row := stored.get(token.digest)) is not None:
            if row.tenant != token.tenant:
                problems.append(f"{entry.place}: this key belongs to the tenant '{row.tenant}'.")
            elif token.revoked_at and not row.revoked_at:
                # Each leaves a key live that should not be, so none may be cut from the list.
                source.warnings.append(
                    f"{entry.place}: this key is stored already, and was NOT revoked."
                )
        elif token.id in taken:
            problems.append(f"{entry.place}: id: another token has it; remove the column.")
        else:
            try:
                require_permitted(context.config, edit, token, before=None)
                new.append(token)
            except ManageError as error:
                problems += _located(entry, error)
    return new


async def _store(edit: Edit, new: list[Token]) -> None:
    for batch in _batches(new):
        await edit.conn.execute(insert(tokens), [row_for(token) for token in batch])
        created = [
            edit.event_row("token_created", token_terms(token) | {"imported": True}, token.id)
            for token in batch
        ]
        await edit.conn.execute(insert(events), created)
        if used := [token for token in batch if token.last_used_at or token.usage_count]:
            earlier = token_activity.c.token_id.in_([token.id for token in used])
            await edit.conn.execute(delete(token_activity).where(earlier))
            await edit.conn.execute(insert(token_activity), [_activity(token) for token in used])
    statuses = Counter[str](token.status(edit.now) for token in new)
    await edit.record("tokens_imported", {"imported": len(new), **statuses})
    # Clients have sent these keys before, so a cache may remember them as unknown.
    edit.touch(token.digest for token in new)


def _activity(token: Token) -> dict[str, object]:
    return {
        "token_id": token.id,
        "last_used_at": token.last_used_at,
        "last_used_ip": token.last_used_ip,
        "usage_count": token.usage_count,
    }


async def _rows_by(
    conn: AsyncConnection, key: Column[T], values: Sequence[T], *more: Column[Any]
) -> dict[T, Row[*tuple[Any, ...]]]:
    found: dict[T, Row[*tuple[Any, ...]]] = {}
    for batch in _batches(values):
        found |= {
            row[0]: row for row in await conn.execute(select(key, *more).where(key.in_(batch)))
        }
    return found


def _batches(items: Sequence[T]) -> Iterator[Sequence[T]]:
    return (items[at : at + _BATCH] for at in range(0, len(items), _BATCH))


def _located(entry: Entry, error: ManageError) -> Iterable[str]:
    return (f"{entry.place}: {line}." for line in str(error).split("\n"))
