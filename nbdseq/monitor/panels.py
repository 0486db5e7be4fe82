"""The facts in words, as titled lists of rows, for `info` and the status page alike."""

import math
import time
from typing import NamedTuple

from ftl.core.units import BLOCK_BYTES, format_size
from ftl.format.codecs import OFF
from ftl.volume.assembly import DIRECT
from nbdseq.monitor.facts import Facts
from nbdseq.monitor.figures import DEVICE_GROUPS

Rows = list[tuple[str, str]]


class Panel(NamedTuple):
    title: str
    rows: Rows


def panels(facts: Facts) -> list[Panel]:
    found = [
        Panel("Volume", _volume(facts)),
        Panel("Written so far", _written(facts)),
        Panel("Damage so far", _damage(facts)),
        Panel("Server", _server(facts["server"]) if facts["server"] else []),
    ]
    if backup := facts.get("backup"):
        found.append(Panel("Backup", _backup(backup)))
    if cache := facts.get("cache"):
        found += [Panel("Cache", _cache(cache)), Panel("Cache sections", _cache_sections(cache))]
    for name, group in DEVICE_GROUPS.items():
        values = facts.get(name) or {}
        shown = (figure for figure in group.figures if figure.label and figure.key in values)
        rows = [(figure.label, _in_words(figure.key, values[figure.key])) for figure in shown]
        found.append(Panel(group.title, rows))
    return [panel for panel in found if panel.rows]


def _volume(facts: Facts) -> Rows:
    size_bytes, live_bytes = facts["size_bytes"], facts["live_bytes"]
    rows = [("Size", format_size(size_bytes))]
    if live_bytes is not None:
        rows.append(("Used", f"{format_size(live_bytes)} ({min(1, live_bytes / size_bytes):.0%})"))
    if facts.get("compression", OFF) != OFF or (facts.get("compression_ratio") or 1) > 1:
        ratio = f", {facts['compression_ratio']:.2f} to 1" if facts["compression_ratio"] else ""
        rows.append(("Compression", facts["compression"] + ratio))
    if facts.get("parity") or facts.get("parity_bytes"):
        share = (facts["parity_bytes"] or 0) / live_bytes if live_bytes else 1
        covered = f"covering {math.floor(share * 100)}% of the data"
        rows.append(("Parity", f"{'on' if facts['parity'] else 'off'}, {covered}"))
    if live_bytes and facts.get("scattered_share") is not None:
        rows.append(("Scattered", f"{facts['scattered_share']:.0%}"))
    if count := facts.get("snapshots"):
        rows.append(("Snapshots", f"{count}, holding {format_size(facts['snapshot_bytes'])}"))
    rows.append(("Layout", f"{facts['layout']} on {facts['device']}"))
    if facts["layout"] != DIRECT:
        rows.append(("Segments", f"{facts['segments']:,} of {format_size(facts['segment_bytes'])}"))
        rows.append(("Spare", f"{facts['spare']:.1%}"))
    if facts.get("erase_block_bytes"):
        erase_bytes = facts["erase_block_bytes"]
        rows.append(
            ("Erase block", format_size(erase_bytes) if erase_bytes > BLOCK_BYTES else "none")
        )
    if facts["free_bytes"] is not None:
        rows.append(("Clean space", format_size(facts["free_bytes"])))
    return [*rows, ("Data", facts["data"])]


def _written(facts: Facts) -> Rows:
    if facts["client_written_bytes"] is None:
        return []
    rows = [
        ("By clients", format_size(facts["client_written_bytes"])),
        ("By the cleaner", format_size(facts["cleaner_moved_bytes"])),
        ("To the device", format_size(facts["device_written_bytes"])),
    ]
    if facts.get("map_written_bytes"):
        rows.append(("To the map", format_size(facts["map_written_bytes"])))
        rows.append(("To staging", format_size(facts["staging_written_bytes"])))
        rows.append(("To the host in all", format_size(facts["host_written_bytes"])))
    if facts["device_writes"]:
        mean_bytes = facts["device_written_bytes"] / facts["device_writes"]
        rows.append(("Mean device write", format_size(mean_bytes)))
    if facts["write_amplification"] is not None:
        rows.append(("Amplification", f"{facts['write_amplification']:.2f}"))
    rows.append(("Writers throttled", duration(facts["throttled_seconds"])))
    return [*rows, ("Checksum failures", f"{facts['checksum_failures']:,}")]


def _damage(facts: Facts) -> Rows:
    sizes = {
        "Healed by parity": "healed_blocks",
        "From the backup": "restored_blocks",
        "Lost": "lost_blocks",
    }
    rows = [
        (label, format_size((facts.get(key) or 0) * BLOCK_BYTES)) for label, key in sizes.items()
    ]
    rows.append(("Retired segments", f"{facts.get('retired_segments') or 0:,}"))
    return rows if any(map(facts.get, [*sizes.values(), "retired_segments"])) else []


def _server(server: Facts) -> Rows:
    rows = [
        ("Process", f"{server['pid']}, nbdseq {server['version']}"),
        ("Up for", duration(server["uptime_seconds"])),
        ("Connections", str(server["connections"])),
    ]
    if server["placement"]:
        rows.append(("Placement", server["placement"]))
    if server["victim"]:
        rows.append(("Victim rule", server["victim"]))
    if server.get("quarantined_segments"):
        rows.append(("In quarantine", f"{server['quarantined_segments']:,} unreadable segments"))
    if (share := server.get("check_progress")) is not None:
        rows.append(("Checking", f"{share:.0%}"))
    if (share := server.get("defrag_progress")) is not None:
        rows.append(("Defragmenting", f"{share:.0%}"))
    if checked_at := server.get("last_check_timestamp_seconds"):
        damaged = server["last_check_damaged_bytes"] or server["last_check_faults"]
        ago = duration(max(0, time.time() - checked_at))
        rows.append(("Last check", f"{'DAMAGED' if damaged else 'sound'}, {ago} ago"))
    if server["wal_bytes"] is not None:
        used, limit = server["map_cache_bytes"], server["map_cache_limit_bytes"]
        rows.append(("Map cache", f"{format_size(used)} of {format_size(limit)}"))
        rows.append(("WAL", format_size(server["wal_bytes"])))
    return rows


def _backup(backup: Facts) -> Rows:
    rows = [("Target", backup["target"])] if backup["target"] else []
    if backup["lag_seconds"] is not None:
        rows.append(("Lag", duration(backup["lag_seconds"])))
    at = backup["last_success_timestamp_seconds"]
    rows.append(("Last success", f"{duration(max(0, time.time() - at))} ago" if at else "none"))
    return [*rows, ("Last error", backup["last_error"] or "none")]


def _cache(cache: Facts) -> Rows:
    rows = [("Not in use", cache["failure"])] if cache["failure"] else []
    if cache["size_bytes"]:
        rows.append(("Size", format_size(cache["size_bytes"])))
    if cache["sections"]:
        reads = cache["hits"] + cache["misses"]
        rows += [
            ("Used", _used(cache)),
            ("Hits", f"{cache['hits']:,} ({cache['hits'] / max(1, reads):.0%})"),
            ("Bypassed", format_size(cache["bypassed_blocks"] * BLOCK_BYTES)),
            ("Stale or damaged", f"{cache['rejected_blocks']:,}"),
            ("Device errors", f"{cache['errors']:,}"),
        ]
    if "erases" in cache:
        rows.append(("Erases", f"{cache['erases']:,}"))
    return [*rows, ("Target", cache["path"])] if cache["path"] else rows


def _cache_sections(cache: Facts) -> Rows:
    rows = []
    for name, section in cache["sections"].items():
        fill = f"{section['extent_fill']:.0%}" if "extent_fill" in section else "none written"
        rows += [
            (f"{name} hits", f"{section['hits']:,}"),
            (f"{name} evictions", f"{section['evictions']:,}"),
            (f"{name} extent fill", fill),
        ]
    return rows


def _used(cache: Facts) -> str:
    used_bytes = cache["used_bytes"]
    return f"{format_size(used_bytes)} ({used_bytes / cache['capacity_bytes']:.0%})"


def _in_words(key: str, value: float) -> str:
    if key.endswith("bytes"):
        return format_size(value)
    if key.endswith("seconds"):
        return duration(value)
    return f"{value:,}" if isinstance(value, int) else f"{value:,.2f}"


def duration(seconds: float) -> str:
    for unit, unit_seconds in ("days", 86400), ("h", 3600), ("min", 60):
        if seconds >= 2 * unit_seconds:
            return f"{seconds / unit_seconds:.1f} {unit}"
    return f"{seconds:.1f} s"
