import pytest

from gateway.core.units import parse_duration, parse_size


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("250ms", 0.25),
        ("1.5s", 1.5),
        ("5m", 300),
        (" 12 Hours ", 43200),
        ("90D", 90 * 86400),
        ("2w", 14 * 86400),
        ("4y", 1461 * 86400),
    ],
)
def test_durations(text, seconds):
    assert parse_duration(text) == seconds


@pytest.mark.parametrize(
    "text", ["", "30", "-1s", "1,5s", "1e3s", "infs", "1h30m", "9" * 400 + "s"]
)
def test_a_bad_duration_gets_examples(text):
    with pytest.raises(ValueError, match="with its unit"):
        parse_duration(text)


def test_a_capital_m_is_not_guessed():
    with pytest.raises(ValueError, match="minutes or months"):
        parse_duration("6M")


@pytest.mark.parametrize(
    ("text", "size"),
    [
        ("0", 0),
        ("512B", 512),
        ("64KiB", 65536),
        ("10 mb", 10**7),
        ("1Gi", 2**30),
        ("1.5MiB", 1572864),
        ("4.1MB", 4_100_000),
    ],
)
def test_sizes(text, size):
    assert parse_size(text) == size


@pytest.mark.parametrize("text", ["", "MB", "10M", "-1", "1,000"])
def test_a_bad_size_gets_examples(text):
    with pytest.raises(ValueError, match="64KiB"):
        parse_size(text)
