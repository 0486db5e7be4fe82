"""A volume's figures as plain data: what `info --json` prints, and all else is drawn from.

The keys are an interface. Those at the top are always there, and None where they do not apply.
"""

import dataclasses
import os
import time
from collections.abc import Callable, Iterable, Mapping
from importlib.metadata import version
from typing import Any

from ftl.core.units import BLOCK_BYTES
from ftl.format.codecs import OFF
from ftl.layouts.log.budget import spare_of
from ftl.volume.directory import Manifest, VolumeDirectory
from ftl.volume.opening import OpenVolume
from ftl.volume.snapshots import log_of
from nbdseq.monitor.figures import DERIVED, DEVICE_GROUPS, RUNNING, TOTALS, USAGE, Figure
from nbdseq.server import Server

Facts = dict[str, Any]


def describe(
    directory: VolumeDirectory,
    manifest: Manifest,
    state: str,
    figures: Mapping[str, Any],
    device_groups: Mapping[str, Mapping[str, float]],
) -> Facts:
    geometry = manifest.geometry
    facts: Facts = {
        "name": directory.name,
        "id": manifest.volume_id.hex(),
        "state": state,
        "size_bytes": geometry.size_bytes,
        "layout": geometry.layout,
        "device": geometry.device,
        "data": manifest.data or os.path.abspath(directory.own_data_path),
        "device_bytes": geometry.device_bytes,
        "segment_bytes": geometry.segment_bytes,
        "segments": geometry.segments,
        "spare": round(spare_of(geometry, bool(figures.get("parity"))), 6),
        **{figure.key: figures.get(figure.key) for figure in (*USAGE, *TOTALS, *DERIVED)},
        "compression": figures.get("compression", OFF),
        "parity": bool(figures.get("parity")),
        "last_snapshot_timestamp_seconds": figures.get("last_snapshot_timestamp_seconds"),
        "write_amplification": None,
        "cleaning_amplification": None,
        "server": None,
        "cache": None,
        "backup": None,
    }
    if facts["stored_bytes"]:
        facts["compression_ratio"] = facts["live_bytes"] / facts["stored_bytes"]
    if facts["device_written_bytes"] is not None:
        parts = ("device", "map", "staging")
        facts["host_written_bytes"] = sum(facts[f"{part}_written_bytes"] or 0 for part in parts)
    if facts["client_written_bytes"] and facts["client_written_blocks"]:
        moved_blocks = facts["cleaner_moved_bytes"] / BLOCK_BYTES
        facts["write_amplification"] = facts["device_written_bytes"] / facts["client_written_bytes"]
        facts["cleaning_amplification"] = 1 + moved_blocks / facts["client_written_blocks"]
    for name, group in DEVICE_GROUPS.items():
        values = device_groups.get(name)
        facts[name] = _pick(group.figures, values) if values else None
    return facts


class Observer:
    """Looks at a served volume. Call it only on the loop's thread, once the server has started."""

    def __init__(
        self,
        volume: OpenVolume,
        server: Server,
        figures: Mapping[str, float],
        background: bool,
        backup: Callable[[], Facts | None] = lambda: None,
    ) -> None:
        """`figures` are those that the operations of commands keep up."""
        self._background, self._backup = background, backup
        self._figures = figures
        self.engine = volume.engine
        self.stats = server.stats
        self._volume = volume
        self._server = server
        self._version = version("nbdseq")
        self._started_at = time.monotonic()

    def facts(self, *, with_scatter: bool = True) -> Facts:
        """To sample how scattered the data is takes milliseconds."""
        volume, gauges = self._volume, {**self.engine.gauges(), **self._figures}
        figures = dataclasses.asdict(self.engine.counters) | gauges
        if volume.translating and with_scatter:
            log = log_of(volume.engine)
            figures["scattered_share"] = log.scattered_share() if log else None
        groups = volume.device.counters()
        facts = describe(volume.directory, volume.manifest, "serving", figures, groups)
        facts["cache"] = volume.cache.figures() if volume.cache else None
        facts["backup"] = self._backup()
        facts["server"] = {
            "version": self._version,
            "pid": os.getpid(),
            "uri": self._server.uri,
            "uptime_seconds": time.monotonic() - self._started_at,
            "connections": self.stats.open_connections,
            "read_only": self.engine.read_only,
            "background": self._background,
            "failure": volume.device.revoked or gauges["failure"],
            "full": gauges["full"] or gauges.get("space_used", 0) >= 1,
            "placement": gauges.get("placement"),
            "victim": gauges.get("victim"),
            **{figure.key: gauges.get(figure.key) for figure in RUNNING},
        }
        return facts


def trouble(facts: Facts) -> str | None:
    """Why a served volume refuses writes that it was meant to take."""
    server = facts["server"] or {}
    if server.get("failure"):
        return f"read-only until restarted: {server['failure']}"
    if not server.get("full"):
        return None
    remedy = "or a snapshot is deleted" if facts.get("snapshots") else "or enough is trimmed"
    return f"out of space: writes fail until there is room, {remedy}"


def _pick(figures: Iterable[Figure], values: Mapping[str, float]) -> dict[str, float]:
    return {figure.key: values[figure.key] for figure in figures if figure.key in values}
