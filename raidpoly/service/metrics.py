"""Prometheus metrics. Services keep plain counters, which are read only when scraped."""

import bisect
import functools
import itertools
import operator
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

BUCKET_SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60)
CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_METHODS = frozenset(["GET", "HEAD", "PUT", "POST", "DELETE"])
_ESCAPES = str.maketrans({"\\": r"\\", "\n": r"\n", '"': r"\""})


class Metric(NamedTuple):
    name: str
    """Without the `raidpoly_` prefix. One that ends in `_total` is a counter, any other a gauge."""
    help: str
    values: float | Mapping[Any, float]
    """With labels, a value for each tuple of them."""
    labels: tuple[str, ...] = ()

    @property
    def is_counter(self) -> bool:
        return self.name.endswith("_total")

    @property
    def full_name(self) -> str:
        """Those of a process have the names that Prometheus gives them everywhere."""
        return self.name if self.name.startswith("process_") else f"raidpoly_{self.name}"


def _empty_buckets() -> list[int]:
    return [0] * (len(BUCKET_SECONDS) + 1)


class Traffic:
    """What a service has answered."""

    def __init__(self) -> None:
        self.responses: Counter[tuple[str, int]] = Counter()
        self.seconds: defaultdict[str, float] = defaultdict(float)
        self.by_duration: defaultdict[str, list[int]] = defaultdict(_empty_buckets)

    def add(self, other: "Traffic") -> None:
        self.responses += other.responses
        for method, counts in other.by_duration.items():
            self.seconds[method] += other.seconds[method]
            self.by_duration[method] = list(map(operator.add, self.by_duration[method], counts))

    def count(self, method: str, status: int, seconds: float) -> None:
        if method not in _METHODS:
            method = "OTHER"  # Clients must not be able to make up labels.
        self.responses[method, status] += 1
        self.seconds[method] += seconds
        self.by_duration[method][bisect.bisect_left(BUCKET_SECONDS, seconds)] += 1


class _Snapshot:
    def __init__(self, traffic: Traffic) -> None:
        self._traffic = traffic

    def collect(self) -> Iterator[Any]:
        from prometheus_client import core

        traffic = self._traffic
        durations = core.HistogramMetricFamily(
            "raidpoly_request_seconds", "Time taken to answer.", labels=["method"]
        )
        bounds = [*(str(float(bound)) for bound in BUCKET_SECONDS), "+Inf"]
        for method, by_duration in traffic.by_duration.items():
            buckets = list(zip(bounds, itertools.accumulate(by_duration), strict=True))
            durations.add_metric([method], buckets, traffic.seconds[method])
        yield durations


def render(traffic: Traffic, metrics: Iterable[Metric], *, of_process: bool = True) -> bytes:
    from prometheus_client import PROCESS_COLLECTOR, CollectorRegistry, generate_latest

    registry = CollectorRegistry()
    registry.register(_Snapshot(traffic))
    if of_process:
        registry.register(PROCESS_COLLECTOR)
    counts = {(method, str(status)): n for (method, status), n in traffic.responses.items()}
    requests = Metric("requests_total", "Requests answered.", counts, ("method", "status"))
    own = "".join(map(_text, [requests, *metrics]))
    return own.encode() + generate_latest(registry)


def _text(metric: Metric) -> str:
    """As prometheus_client writes them, which takes seconds for thousands of disks."""
    name, values = metric.full_name, metric.values
    kind = "counter" if metric.is_counter else "gauge"
    samples = values if isinstance(values, Mapping) else {(): values}
    numbers = {value: f" {float(value)}\n" for value in set(samples.values())}
    labels = _label_texts(metric.labels, tuple(samples))
    ends = map(operator.add, labels, map(numbers.__getitem__, samples.values()))
    return name.join([f"# HELP {name} {metric.help}\n# TYPE {name} {kind}\n", *ends])


@functools.lru_cache(maxsize=16)
def _label_texts(names: tuple[str, ...], keys: tuple[tuple[str, ...], ...]) -> list[str]:
    """Most metrics have the same ones, and have them again at the next scrape."""
    pairs = ",".join(f'{name}="{{{names.index(name)}}}"' for name in sorted(names))
    template = "{{" + pairs + "}}" if names else ""
    escaped = {text: text.translate(_ESCAPES) for text in set(itertools.chain(*keys))}
    return [template.format(*map(escaped.__getitem__, key)) for key in keys]
