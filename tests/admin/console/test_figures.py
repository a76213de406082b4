"""The arithmetic behind the pages: the chart, the pager and the wording of numbers."""

from datetime import date, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st
from yarl import URL

from gateway.admin.console import wording
from gateway.admin.console.chart import Day, lay_out
from gateway.admin.console.paging import Pager


@given(st.lists(st.integers(0, 10**12), min_size=7, max_size=90))
def test_every_call_is_visible_and_no_bar_leaves_the_chart(counts):
    chart = lay_out([Day(date(2030, 1, 1) + timedelta(n), c, 0, "") for n, c in enumerate(counts)])
    for bar, calls in zip(chart.bars, counts, strict=True):
        assert (bar.passed_height > 0) == (calls > 0)
        assert max(bar.passed_height, bar.x + chart.bar_width) <= 100
    assert 2 <= len({level.text for level in chart.levels}) == len(chart.levels) <= 5
    assert len(chart.dates) <= 7


def test_a_long_walk_keeps_its_filter_and_a_short_address():
    url = URL("?log_status=429&tokens_search=x")
    for page in range(300):
        paging = Pager("log", url.query, 10).around(f"{page:032}")
        assert paging.skipped == page * 10
        url = URL(paging.next)
    assert len(str(url)) < 2000
    back = URL(Pager("log", url.query, 10).around(None).previous)
    assert (Pager("log", back.query, 10).cursor, back.query["log_status"]) == (f"{298:032}", "429")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (wording.relative(0, 30), "just now"),
        (wording.relative(0, 90), "2 minutes ago"),
        (wording.relative(3599, 0), "in 1 hour"),
        (wording.relative(13 * 86400 - 5, 0), "in 13 days"),
        (wording.milliseconds(0.44), "0.4 ms"),
        (wording.milliseconds(999.7), "1.0 s"),
        (wording.percent(1e-6), "<0.1%"),
        (wording.percent(0.027), "2.7%"),
        (wording.short_count(1500), "1.5k"),
        (wording.short_count(2 * 10**12), "2,000B"),
        (wording.file_size(1), "1 byte"),
    ],
)
def test_wording(text, expected):
    assert text == expected
