"""Prometheus metrics. Services keep plain counters, which are read only when scraped."""

import bisect
import itertools
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

BUCKET_SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60)
CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_METHODS = frozenset(["GET", "HEAD", "PUT", "POST", "DELETE"])


class Metric(NamedTuple):
    name: str
    """Without the `raidpoly_` prefix. One that ends in `_total` is a counter, any other a gauge."""
    help: str
    values: float | Mapping[Any, float]
    """With labels, a value for each tuple of them."""
    labels: tuple[str, ...] = ()


class Traffic:
    """What a service has answered."""

    def __init__(self) -> None:
        self.responses: Counter[tuple[str, int]] = Counter()
        self.seconds: defaultdict[str, float] = defaultdict(float)
        self.by_duration: defaultdict[str, list[int]] = defaultdict(
            lambda: [0] * (len(BUCKET_SECONDS) + 1)
        )

    def count(self, method: str, status: int, seconds: float) -> None:
        if method not in _METHODS:
            method = "OTHER"  # Clients must not be able to make up labels.
        self.responses[method, status] += 1
        self.seconds[method] += seconds
        self.by_duration[method][bisect.bisect_left(BUCKET_SECONDS, seconds)] += 1


class _Snapshot:
    def __init__(self, traffic: Traffic, metrics: Iterable[Metric]) -> None:
        self._traffic = traffic
        self._metrics = metrics

    def collect(self) -> Iterator[Any]:
        from prometheus_client import PROCESS_COLLECTOR, core

        traffic = self._traffic
        counts = {(method, str(status)): n for (method, status), n in traffic.responses.items()}
        requests = Metric("requests_total", "Requests answered.", counts, ("method", "status"))
        for name, text, values, labels in [requests, *self._metrics]:
            kind = core.CounterMetricFamily if name.endswith("_total") else core.GaugeMetricFamily
            family = kind(f"raidpoly_{name}", text, labels=labels)
            for key, value in (values if isinstance(values, Mapping) else {(): values}).items():
                family.add_metric(key, value)
            yield family
        durations = core.HistogramMetricFamily(
            "raidpoly_request_seconds", "Time taken to answer.", labels=["method"]
        )
        bounds = [*(str(float(bound)) for bound in BUCKET_SECONDS), "+Inf"]
        for method, by_duration in traffic.by_duration.items():
            buckets = list(zip(bounds, itertools.accumulate(by_duration), strict=True))
            durations.add_metric([method], buckets, traffic.seconds[method])
        yield durations
        yield from PROCESS_COLLECTOR.collect()


def render(traffic: Traffic, metrics: Iterable[Metric]) -> bytes:
    from prometheus_client import CollectorRegistry, generate_latest

    registry = CollectorRegistry()
    registry.register(_Snapshot(traffic, metrics))
    return generate_latest(registry)
