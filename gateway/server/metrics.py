"""Adds up the readings of all parts and workers, and writes them for Prometheus."""

from collections.abc import Iterable, Iterator
from itertools import accumulate
from typing import TYPE_CHECKING

from gateway.core.measures import Metric, Reading

if TYPE_CHECKING:
    from prometheus_client.metrics_core import Metric as Family

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"


def merge(readings: Iterable[Reading]) -> list[Reading]:
    """One reading for each series."""
    merged: dict[tuple[str, tuple[str, ...]], Reading] = {}
    for reading in readings:
        series = reading.metric.name, reading.labels
        merged[series] = _combine(merged[series], reading) if series in merged else reading
    return list(merged.values())


def _combine(one: Reading, other: Reading) -> Reading:
    rule = {"sum": sum, "max": max, "min": min}[one.metric.merge]
    return one._replace(
        value=rule((one.value, other.value)),  # type: ignore[operator]
        counts=[a + b for a, b in zip(one.counts, other.counts, strict=True)],
    )


def render(readings: Iterable[Reading]) -> bytes:
    # Imported here because workers never render, and start-up need not wait for it.
    from prometheus_client import generate_latest

    return generate_latest(_Collector(merge(readings)))


class _Collector:
    def __init__(self, readings: Iterable[Reading]) -> None:
        self._readings = readings

    def collect(self) -> Iterator["Family"]:
        by_metric: dict[Metric, list[Reading]] = {}
        for reading in self._readings:
            by_metric.setdefault(reading.metric, []).append(reading)
        for metric in sorted(by_metric):
            yield _family(metric, by_metric[metric])


def _family(metric: Metric, readings: list[Reading]) -> "Family":
    from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily

    if metric.kind == "histogram":
        histogram = HistogramMetricFamily(metric.name, metric.help, labels=metric.labels)
        bounds = [*(str(float(bound)) for bound in metric.bounds), "+Inf"]
        for reading in readings:
            buckets = list(zip(bounds, accumulate(reading.counts), strict=True))
            histogram.add_metric(reading.labels, buckets, reading.value)
        return histogram
    kind = CounterMetricFamily if metric.kind == "counter" else GaugeMetricFamily
    family = kind(metric.name, metric.help, labels=metric.labels)
    for reading in readings:
        family.add_metric(reading.labels, reading.value)
    return family
