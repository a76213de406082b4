"""Durations (`30s`, `90d`) and sizes (`64KiB`, `10MB`)."""

import re

_DAY = 86400
_SECONDS = {
    name: seconds
    for names, seconds in (
        ("ms", 0.001),
        ("s sec secs second seconds", 1),
        ("m min mins minute minutes", 60),
        ("h hr hrs hour hours", 3600),
        ("d day days", _DAY),
        ("w week weeks", 7 * _DAY),
        ("y year years", 365.25 * _DAY),
    )
    for name in names.split()
}
_BYTES = {"": 1, "b": 1} | {
    f"{letter}{suffix}": base**power
    for power, letter in enumerate("kmgt", start=1)
    for suffix, base in (("b", 1000), ("ib", 1024), ("i", 1024))
}
_AMOUNT = re.compile(r"([0-9]{1,15}(?:\.[0-9]{1,9})?) ?([A-Za-z]*)")


def parse_duration(text: str) -> float:
    """Seconds. A year is 365.25 days, so that `7y` covers its leap days."""
    written = _AMOUNT.fullmatch(text.strip())
    if written and written[2] == "M":
        raise ValueError("'M' could be minutes or months: write 5m for minutes, 150d for months")
    if written is None or written[2].lower() not in _SECONDS:
        raise ValueError("write a duration with its unit, as in 250ms, 30s, 5m, 12h, 90d or 7y")
    return float(written[1]) * _SECONDS[written[2].lower()]


def parse_size(text: str) -> int:
    """Bytes."""
    written = _AMOUNT.fullmatch(text.strip())
    if written is None or written[2].lower() not in _BYTES:
        raise ValueError("write a size as in 64KiB, 10MB or 1GiB")
    return round(float(written[1]) * _BYTES[written[2].lower()])
