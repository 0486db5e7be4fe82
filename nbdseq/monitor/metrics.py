"""The facts in Prometheus's format. Nothing is done for them until a scrape.

Every counter starts from zero with the process. The volume's own totals step back a little after a
crash, which Prometheus would take for a reset followed by the whole total in one interval.
"""

import itertools
import platform
from collections.abc import Iterator

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    InfoMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector

from nbdseq.monitor.facts import Facts, Observer
from nbdseq.monitor.figures import (
    BACKUP,
    CACHE,
    CACHE_SECTION,
    DERIVED,
    DEVICE_GROUPS,
    RUNNING,
    TOTALS,
    USAGE,
    Figure,
)
from nbdseq.server import LATENCY_BOUNDS_SECONDS, Stats

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_BUCKETS = [*map(str, LATENCY_BOUNDS_SECONDS), "+Inf"]


class Metrics(Collector):
    def __init__(self, observer: Observer) -> None:
        self._observer = observer
        self._at_start = {name: value for name, _, value in _figures(observer.facts())}
        self._highest: dict[str, float] = {}
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

    def render(self) -> bytes:
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        facts = self._observer.facts()
        yield from _identity(facts)
        for name, figure, value in _figures(facts):
            if figure.is_counter:
                # A device that has failed falls back to its last commit without a restart.
                grown = max(value - self._at_start.get(name, 0), self._highest.get(name, 0))
                self._highest[name] = grown
                yield CounterMetricFamily(name, figure.meaning, grown)
            else:
                yield GaugeMetricFamily(name, figure.meaning, value)
        yield from self._segments()
        yield from _cache(facts["cache"] or {})
        yield from _requests(self._observer.stats)
        yield from _connections(self._observer.stats)

    def _segments(self) -> Iterator[Metric]:
        picture = self._observer.engine.picture(1)
        if not picture or not (segments := picture.segments):
            return
        streams = GaugeMetricFamily(
            "nbdseq_stream_segments", "Segments in use, by stream", labels=["stream"]
        )
        for stream, count in enumerate(segments.by_stream):
            streams.add_metric([str(stream)], count)
        shares = GaugeMetricFamily(
            "nbdseq_utilisation_segments",
            "Segments in use, by the lower edge of their live share",
            labels=["utilisation"],
        )
        for index, count in enumerate(segments.by_utilisation):
            shares.add_metric([str(index / len(segments.by_utilisation))], count)
        yield from (streams, shares)
        yield GaugeMetricFamily("nbdseq_free_segments", "Empty segments", segments.free_segments)


def _figures(facts: Facts) -> Iterator[tuple[str, Figure, float]]:
    sources = [("nbdseq", (*TOTALS, *DERIVED, *USAGE), facts), ("nbdseq", RUNNING, facts["server"])]
    for name, group in DEVICE_GROUPS.items():
        sources.append((f"nbdseq_{name}", group.figures, facts[name] or {}))
    sources.append(("nbdseq_backup", BACKUP, facts["backup"] or {}))
    for prefix, figures, values in sources:
        for figure in figures:
            if (value := values.get(figure.key)) is not None:
                yield f"{prefix}_{figure.metric or figure.key}", figure, value


def _cache(cache: Facts) -> Iterator[Metric]:
    """These start from zero by themselves, so errors met while opening the cache count."""
    sections = {(name,): values for name, values in cache.get("sections", {}).items()}
    for figures, labels, series in (CACHE, [], {(): cache}), (CACHE_SECTION, ["section"], sections):
        for figure in figures:
            kind = CounterMetricFamily if figure.is_counter else GaugeMetricFamily
            family = kind(f"nbdseq_cache_{figure.key}", figure.meaning, labels=labels)
            for names, values in series.items():
                if figure.key in values:
                    family.add_metric(names, values[figure.key])
            if family.samples:
                yield family


def _identity(facts: Facts) -> Iterator[Metric]:
    server = facts["server"]
    build = {"version": server["version"], "python": platform.python_version()}
    yield InfoMetricFamily("nbdseq_build", "The versions that are running", build)
    volume = {
        # A directory's name can be any bytes, but labels are UTF-8.
        "volume": facts["name"].encode(errors="replace").decode(),
        **{key: facts[key] for key in ("id", "layout", "device")},
        **{key: server[key] or "" for key in ("placement", "victim")},
    }
    yield InfoMetricFamily("nbdseq_volume", "The volume, and how it is served", volume)
    for name, meaning, value in (
        ("size_bytes", "The size that clients see", facts["size_bytes"]),
        ("data_area_bytes", "The size with its spare", facts["segments"] * facts["segment_bytes"]),
        ("read_only", "1 if the volume is served with --read-only", server["read_only"]),
        ("failed", "1 if a failure has made the volume read-only", bool(server["failure"])),
        ("out_of_space", "1 while the storage under the volume is full", server["full"]),
    ):
        yield GaugeMetricFamily(f"nbdseq_{name}", meaning, value)


def _requests(stats: Stats) -> Iterator[Metric]:
    labels = ["command"]
    requests = CounterMetricFamily("nbdseq_requests", "Requests answered", labels=labels)
    lengths = CounterMetricFamily(
        "nbdseq_request_bytes", "Lengths of the requests that succeeded", labels=labels
    )
    errors = CounterMetricFamily(
        "nbdseq_request_errors", "Requests answered with an error", labels=[*labels, "error"]
    )
    durations = HistogramMetricFamily(
        "nbdseq_request_duration_seconds", "Time until a request's reply was ready", labels=labels
    )
    for name, command in stats.commands.items():
        requests.add_metric([name], command.requests)
        lengths.add_metric([name], command.bytes)
        # Zeroes too: a series that appears with its first error shows no increase.
        for error, count in command.errors.items():
            errors.add_metric([name, error], count)
        buckets = list(zip(_BUCKETS, itertools.accumulate(command.latency_buckets), strict=True))
        durations.add_metric([name], buckets, command.latency_seconds)
    yield from (requests, lengths, errors, durations)


def _connections(stats: Stats) -> Iterator[Metric]:
    yield GaugeMetricFamily("nbdseq_open_connections", "Open connections", stats.open_connections)
    yield GaugeMetricFamily(
        "nbdseq_in_flight_bytes", "Memory held for requests and replies", stats.in_flight_bytes
    )
    for name, meaning, value in (
        ("accepted", "Connections admitted", stats.total_connections),
        ("refused", "Connections turned away at the limit", stats.refused_connections),
        ("dropped", "Connections closed for misbehaving", stats.dropped_connections),
    ):
        yield CounterMetricFamily(f"nbdseq_{name}_connections", meaning, value)
