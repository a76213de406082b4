"""Latencies counted in buckets that each end 8% above the last, so histograms simply add up."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Iterable, Sequence
from math import ceil
from typing import Final

GROWTH: Final = 1.08
# Bucket n takes what is above GROWTH**(n-1) microseconds, up to GROWTH**n. These reach 100 days.
_UPPER_BOUNDS: Final = [GROWTH**bucket for bucket in range(388)]

Histogram = Counter[int]


def tally(counts: list[int], microseconds: Iterable[int]) -> None:
    """Add to a list of counts by bucket, which grows as far as it must."""
    for latency in microseconds:
        bucket = bisect_left(_UPPER_BOUNDS, latency)
        if bucket >= len(counts):
            counts += [0] * (bucket + 1 - len(counts))
        counts[bucket] += 1


def from_counts(counts: Sequence[int | None], first_bucket: int = 0) -> Histogram:
    return Counter({bucket: count for bucket, count in enumerate(counts, first_bucket) if count})


def percentile_ms(histogram: Histogram, percent: int) -> float | None:
    """By nearest rank, and within 4% of the value in that rank."""
    rank = ceil(histogram.total() * percent / 100)
    for bucket in sorted(histogram):
        rank -= histogram[bucket]
        if rank <= 0:
            # The value whose relative distance to both ends of the bucket is the same.
            return float(f"{2 * GROWTH**bucket / (GROWTH + 1) / 1000:.4g}")
    return None
