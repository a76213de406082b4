"""Numbers and times as a reader likes them."""

import math
from datetime import date

_SPANS = (("year", 365 * 86400), ("month", 30 * 86400), ("day", 86400), ("hour", 3600))


def counted(amount: int, noun: str) -> str:
    return f"{amount:,} {noun}{'' if amount == 1 else 's'}"


def short_count(amount: int) -> str:
    for suffix, size in (("B", 10**9), ("M", 10**6), ("k", 10**3)):
        if amount >= size:
            return f"{amount / size:,g}{suffix}"
    return str(amount)


def milliseconds(amount: float | None) -> str:
    if amount is None:
        return "\N{EN DASH}"
    if amount >= 999.5:
        return f"{amount / 1000:,.1f} s"
    return f"{amount:.1f} ms" if amount < 9.95 else f"{amount:.0f} ms"


def percent(share: float) -> str:
    if 0 < share < 0.001:
        return "<0.1%"
    return f"{share:.1%}" if 0 < share < 0.1 else f"{share:.0%}"


def file_size(size: int) -> str:
    for unit, least in (("GB", 10**9), ("MB", 10**6), ("kB", 10**3)):
        if size >= least:
            return f"{size / least:.1f} {unit}"
    return counted(size, "byte")


def calendar_day(day: date) -> str:
    return f"{day:%b} {day.day}, {day.year}"


def relative(moment: float, now: float) -> str:
    """`3 days ago` or `in 2 hours`."""
    apart = abs(moment - now)
    if apart < 60:
        return "just now" if moment <= now + 1 else "in under a minute"
    # A little slack, so that an hour granted a moment ago still reads as an hour.
    unit, size = next((span for span in _SPANS if apart >= span[1] * 0.99), ("minute", 60))
    span = counted(math.floor(apart / size + 0.5), unit)
    return f"{span} ago" if moment < now else f"in {span}"


def spoken(name: str) -> str:
    """`IP_NOT_ALLOWED` as `IP not allowed`."""
    return name.replace("_", " ").capitalize().replace("Ip ", "IP ")
