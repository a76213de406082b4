"""Days and moments as ranges of request ids, whose first 12 hex digits are milliseconds."""

from datetime import UTC, date, datetime, timedelta
from typing import Final

DAY_MS: Final = 86_400_000
_EPOCH: Final = datetime(1970, 1, 1, tzinfo=UTC)
LAST_DAY: Final = (date.max - _EPOCH.date()).days


def first_id_at(milliseconds: int) -> str:
    return f"{max(milliseconds, 0):012x}{0:020}"


def first_id_of_day(day: int) -> str:
    return first_id_at(day * DAY_MS)


def first_id_from(moment: datetime) -> str:
    return first_id_at((moment - _EPOCH) // timedelta(milliseconds=1))


def day_of_id(request_id: str) -> int:
    return int(request_id[:12], 16) // DAY_MS


def day_at(seconds: float) -> int:
    return int(seconds * 1000 // DAY_MS)


def day_of_date(when: date) -> int:
    return (when - _EPOCH.date()).days


def date_of_day(day: int) -> date:
    return _EPOCH.date() + timedelta(days=day)
