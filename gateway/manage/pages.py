"""Lists come a page at a time. A cursor names the last row, so no page skips or counts rows."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from gateway.manage.errors import InvalidError

R = TypeVar("R")
T = TypeVar("T")


@dataclass(frozen=True)
class Page(Generic[T]):
    items: list[T]
    next: str | None


def page_of(
    rows: Sequence[R], limit: int, item: Callable[[R], T], cursor: Callable[[R], object]
) -> Page[T]:
    """`rows` was asked for with one more than `limit`, which shows whether a page follows."""
    following = str(cursor(rows[limit - 1])) if len(rows) > limit else None
    return Page([item(row) for row in rows[:limit]], following)


def cursor_number(cursor: str) -> int:
    if not re.fullmatch("[0-9]{1,18}", cursor):
        raise bad_cursor()
    return int(cursor)


def bad_cursor() -> InvalidError:
    return InvalidError("this is not the `next` of an earlier page", "cursor")
