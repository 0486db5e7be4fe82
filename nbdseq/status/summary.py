"""A volume's status as plain data: what `status --json` prints, and the page is drawn from.

The keys are an interface. Those at the top are always there, and None where they do not apply.
"""

import dataclasses
from dataclasses import dataclass
from typing import Any

from ftl.core.units import BLOCK_BYTES
from ftl.volume.directory import VolumeDirectory
from nbdseq.backup.settings import home_of
from nbdseq.monitor.facts import Facts
from nbdseq.routine import settings as routine
from nbdseq.status import mounting
from nbdseq.status.card import Card
from nbdseq.status.findings import Findings, total_bytes
from nbdseq.status.history import DAY_SECONDS, History, total
from nbdseq.status.verdict import judge

Summary = dict[str, Any]

#: Rates are taken over these, and today.
_RATE_DAYS = 7
#: The routine notes the end of a check a moment after the findings do.
_SAME_CHECK_SECONDS = 60
#: The lists of damage end here. A check prints all of it.
_MOST_LISTED = 100
#: A card tells neither. Cheap ones have about so many cycles, and small writes cost them so much.
_ASSUMED_CYCLES, _ASSUMED_AMPLIFICATION = 500, 10
_KEYS = """
    verdict reasons name path state size_bytes error failure full damage file_system space card
    writes life_estimate backup snapshots check healed routine history expected_mount
"""


@dataclass(frozen=True)
class Surroundings:
    """What takes I/O to find out."""

    path: str
    card: dict[str, Any]
    file_system: dict[str, Any] | None
    routine: dict[str, Any]

    @classmethod
    def of(
        cls,
        directory: VolumeDirectory,
        volume_id: bytes,
        card: Card,
        *,
        may_be_mounted: bool = True,
    ) -> "Surroundings":
        return cls(
            home_of(directory),
            card.describe(),
            mounting.describe(directory) if may_be_mounted else None,
            routine.describe(directory, volume_id),
        )


def summarise(facts: Facts, known: Findings, history: History, around: Surroundings) -> Summary:
    server = facts["server"] or {}
    last_seen = history.file_system and history.file_system | {"mounted": False}
    writes, checked_at, was_sound = _writes(history), known.checked_at, known.was_sound
    # A scheduled check that is made in parts reports only what is wrong.
    in_parts_at = around.routine["last_check_timestamp_seconds"] or 0
    if in_parts_at > (checked_at or 0) + _SAME_CHECK_SECONDS:
        checked_at, was_sound = in_parts_at, not known.has_damage
    summary = blank(facts["name"], around.path) | {
        "state": facts["state"],
        "size_bytes": facts["size_bytes"],
        "failure": server.get("failure"),
        "full": bool(server.get("full")),
        "damage": describe_damage(known),
        "file_system": around.file_system or last_seen,
        "space": {
            "live_bytes": facts["live_bytes"],
            "stored_bytes": facts.get("stored_bytes"),
            "data_area_bytes": facts["device_bytes"],
            "data_area_used_share": server.get("space_used"),
        },
        "card": around.card,
        "writes": writes,
        "life_estimate": _life_estimate(writes, around.card),
        "backup": facts.get("backup"),
        "snapshots": {
            "count": facts.get("snapshots") or 0,
            "held_bytes": facts.get("snapshot_bytes") or 0,
            "last_timestamp_seconds": facts.get("last_snapshot_timestamp_seconds"),
        },
        "check": {
            "last_timestamp_seconds": checked_at,
            "was_sound": was_sound if checked_at else None,
            "progress": server.get("check_progress"),
            "record_error": known.error,
        },
        "healed": {
            "parity_bytes": (facts.get("healed_blocks") or 0) * BLOCK_BYTES,
            "backup_bytes": (facts.get("restored_blocks") or 0) * BLOCK_BYTES,
            "retired_segments": facts.get("retired_segments") or 0,
            "unreadable_segments": server.get("quarantined_segments") or 0,
        },
        "routine": around.routine,
        "history": history.days,
    }
    return judged(summary)


def blank(name: str, path: str) -> Summary:
    return dict.fromkeys(_KEYS.split()) | {"name": name, "path": path}


def judged(summary: Summary) -> Summary:
    return summary | dataclasses.asdict(judge(summary))


def describe_damage(known: Findings) -> dict[str, Any] | None:
    if not known.has_damage:
        return None
    return {
        "since_timestamp_seconds": known.found_at,
        "lost_bytes": total_bytes(known.lost),
        "lost_ranges": known.lost[:_MOST_LISTED],
        **describe_names(known),
        "mendable_bytes": total_bytes(known.mendable),
        "faults": known.faults[:_MOST_LISTED],
        "needs_recovery": known.needs_recovery,
        "snapshots": known.snapshots,
        "is_unlisted": known.is_unlisted,
    }


def describe_names(known: Findings) -> dict[str, Any]:
    return {
        "is_named": known.is_named,
        "files": [*known.files][:_MOST_LISTED],
        "file_count": len(known.files) + known.more_files,
        "metadata_bytes": total_bytes(known.metadata),
        "free_bytes": total_bytes(known.free),
        "naming_error": known.naming_error,
    }


def _writes(history: History) -> dict[str, Any] | None:
    sums = total(history.days[-_RATE_DAYS - 1 :])
    if not sums.served_seconds:
        return None
    writes: dict[str, Any] = {"served_seconds": sums.served_seconds}
    for name, size_bytes, seconds in (
        ("application", sums.application_bytes, sums.served_seconds),
        ("nbdseq", sums.nbdseq_bytes, sums.served_seconds),
        ("card", sums.card_bytes, sums.card_seconds),
    ):
        per_day = round(size_bytes * DAY_SECONDS / seconds) if seconds else None
        writes |= {f"{name}_bytes": size_bytes if seconds else None, f"{name}_bytes_a_day": per_day}
    return writes


def _life_estimate(writes: dict[str, Any] | None, disk: dict[str, Any]) -> dict[str, Any] | None:
    """None before a whole day has been seen, since copying the data in says nothing of the rest."""
    if not (writes and writes["card_bytes_a_day"] and disk["device_bytes"]):
        return None
    if writes["served_seconds"] < DAY_SECONDS:
        return None
    life_bytes = disk["device_bytes"] * _ASSUMED_CYCLES / _ASSUMED_AMPLIFICATION
    return {
        "years_from_new": life_bytes / writes["card_bytes_a_day"] / 365,
        "assumed_erase_cycles": _ASSUMED_CYCLES,
        "assumed_card_amplification": _ASSUMED_AMPLIFICATION,
    }
