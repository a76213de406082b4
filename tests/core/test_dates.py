import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.core.dates import format_time, parse_time


@pytest.mark.parametrize(
    "text",
    [
        *("2030-01-31", "2030/1/31", "20300131", "31.01.2030", "31/01/2030", "1/31/2030"),
        *("31 Jan 2030", "31-JAN-2030", "January 31st, 2030", "Thursday, 31 January 2030"),
        *("1896048000", "1896048000000", " 2030-01-31 00:00 ", "1/31/2030 12:00:00 AM"),
        *("2030-01-31T01:00:00+01:00", "2030-01-30 19:00:00-05", "20300131T000000Z"),
        *("Thu, 31 Jan 2030 00:00:00 GMT", "2030-01-31 05:30:00.000 +0530"),
    ],
)
def test_spellings_of_one_moment(text):
    assert format_time(parse_time(text)) == "2030-01-31T00:00:00Z"


def test_only_a_bare_date_is_moved_to_the_end_of_its_day():
    assert format_time(parse_time("2030-01-31", end_of_day=True)) == "2030-01-31T23:59:59Z"
    assert format_time(parse_time("2030-01-31 1:05 pm", end_of_day=True)) == "2030-01-31T13:05:00Z"


@pytest.mark.parametrize(
    "text",
    ["01/02/2030", "1/31/30", "2030-02-30", "2030-01-31 25:00", "2030-01-31 10:00 EST", "30"],
)
def test_what_is_unclear_is_refused(text):
    with pytest.raises(ValueError, match="write"):
        parse_time(text)


@given(st.integers(1, 253_402_300_799_000))
def test_what_is_shown_reads_back_as_the_same_time(milliseconds):
    assert round(parse_time(format_time(milliseconds / 1000)), 3) == milliseconds / 1000


@given(st.from_regex(r"[0-9]{4}-[01][0-9]-[0-3][0-9]T[0-9]{2}:00[+-][0-9]{2}:00", fullmatch=True))
def test_whatever_is_read_can_be_shown(text):
    try:
        seconds = parse_time(text)
    except ValueError:
        return
    assert format_time(seconds).endswith("Z")
