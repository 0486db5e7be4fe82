"""What a volume's summary means for its owner. A reason's `kind` is an interface."""

import math
import shlex
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ftl.core.units import GIB, format_size
from nbdseq.monitor.panels import duration
from nbdseq.status.history import Amounts

HEALTHY, WARNING, DAMAGED, FAILED = VERDICTS = "healthy", "warning", "damaged", "failed"

_FULL_SHARE = 0.9
#: The card has little room below the lesser of these.
_LOW_CARD_SHARE, _LOW_CARD_BYTES = 0.05, GIB
#: Beyond its interval.
_LATE_SECONDS = 900
#: Healing on so many of the last days is no accident.
_HEALING_DAYS, _RECENT_DAYS = 3, 30
_WORN_PERCENT = 80
_NAMED_FILES = 3


@dataclass(frozen=True)
class Reason:
    kind: str
    verdict: str
    sentence: str
    #: For a shell, if any helps.
    command: str | None = None


@dataclass(frozen=True)
class Verdict:
    verdict: str
    #: The worst first.
    reasons: list[Reason]


def judge(summary: dict[str, Any]) -> Verdict:
    rules = _failures, _damage, _room, _backup, _wear, _routine
    reasons = [reason for rule in rules for reason in rule(summary, shlex.quote(summary["path"]))]
    reasons.sort(key=lambda reason: -VERDICTS.index(reason.verdict))
    return Verdict(reasons[0].verdict if reasons else HEALTHY, reasons)


def percent(share: float) -> str:
    """Rounded up, as by `df`."""
    return f"{math.ceil(round(share * 100, 6))}%"


def _failures(summary: dict[str, Any], path: str) -> Iterator[Reason]:
    card, mount = summary["card"] or {}, summary["file_system"] or {}
    expected = summary["expected_mount"] or {}
    if verb := expected.get("unfinished"):
        sentence = f"The {verb} command has not finished with {expected['mount_point']}."
        yield Reason("unfinished_move", WARNING, sentence, expected["command"])
    elif expected and not mount.get("mounted"):
        sentence = f"The volume should be mounted on {expected['mount_point']}, and is not."
        yield Reason("not_mounted", FAILED, sentence, expected["command"])
    if error := summary["error"] or card.get("error"):
        yield Reason("unreachable", FAILED, f"The volume cannot be used: {error}.")
    if failure := summary["failure"]:
        sentence = f"The volume takes no writes until it is restarted: {failure}."
        yield Reason(
            "writes_fail", FAILED, f"{sentence} If the card is at fault, replace it.", "dmesg"
        )
    elif card.get("read_only"):
        sentence = (
            "The card's file system has turned read-only, as it does when a card fails writes."
        )
        yield Reason("writes_fail", FAILED, sentence, "dmesg")
    if mount.get("mounted") and mount["has_failed"]:
        point = shlex.quote(mount["mount_point"])
        sentence = (
            f"The file system on {mount['mount_point']} has met an error, and takes no writes."
        )
        command = f"nbdseq umount {point} && nbdseq mount {path} {point}"
        yield Reason("file_system_failed", FAILED, sentence, expected.get("command", command))


def _damage(summary: dict[str, Any], path: str) -> Iterator[Reason]:
    if error := (summary["check"] or {}).get("record_error"):
        yield Reason("unchecked", WARNING, f"The file {error}.", f"nbdseq check {path}")
    if not (damage := summary["damage"]):
        return
    repair = f"nbdseq repair {path}"
    mount = summary["file_system"] or {}
    if (lost_bytes := damage["lost_bytes"]) and lost_bytes == damage["free_bytes"]:
        sentence = f"{format_size(lost_bytes)} cannot be read, all in free space. A trim ends that."
        trim = mount.get("mounted") and f"fstrim {shlex.quote(mount['mount_point'])}"
        yield Reason("data_lost", DAMAGED, sentence, trim or repair)
    elif lost_bytes:
        names = damage["files"][:_NAMED_FILES]
        place = f", in {_listed(names, damage['file_count'])}" if names else ""
        sentence = f"{format_size(lost_bytes)} cannot be read{place}."
        advice = "What repair cannot bring back must be overwritten, or deleted and trimmed."
        yield Reason("data_lost", DAMAGED, f"{sentence} {advice}", repair)
    if faults := damage["faults"]:
        sentence = f"The volume's own records are damaged: {_listed(faults[:1], len(faults))}."
        command = f"nbdseq recover {path}"
        if not damage["needs_recovery"]:
            sentence += " If repair leaves that, stop the volume and run nbdseq recover."
            command = repair
        yield Reason("records_damaged", DAMAGED, sentence, command)
    if size_bytes := damage["mendable_bytes"]:
        sentence = f"{format_size(size_bytes)} on the card has gone bad. Parity can still mend it."
        yield Reason("mendable", DAMAGED, sentence, repair)
    if damage.get("is_unlisted"):
        sentence = "Damage was found when the card had no room to record where."
        yield Reason("damage_unlisted", DAMAGED, sentence, repair)
    if names := damage["snapshots"]:
        which = f"snapshot{'s' * (len(names) > 1)} {_listed(names[:_NAMED_FILES], len(names))}"
        sentence = f"Data is lost in the {which}. Delete what repair cannot mend."
        yield Reason("snapshot_damaged", DAMAGED, sentence, repair)


def _room(summary: dict[str, Any], path: str) -> Iterator[Reason]:
    if not (card := summary["card"]):
        return
    mount, snapshots = summary["file_system"], summary["snapshots"]
    held_bytes = snapshots["held_bytes"]
    held = f" Snapshots hold {format_size(held_bytes)}." * bool(held_bytes)
    helps = f"nbdseq snapshot list {path}" if held else f"df -h {path}"
    free_bytes = card["free_bytes"]
    if summary["full"]:
        yield Reason(
            "full", FAILED, f"Writes fail, since the volume has no room left.{held}", helps
        )
    elif card["lacking_bytes"]:
        sentence = f"The card has {format_size(free_bytes)} free, and needs "
        sentence += f"{format_size(card['lacking_bytes'])} more to hold all of the volume.{held}"
        yield Reason("card_room", WARNING, sentence, helps)
    elif card["size_bytes"] and free_bytes < min(
        _LOW_CARD_SHARE * card["size_bytes"], _LOW_CARD_BYTES
    ):
        yield Reason(
            "card_room", WARNING, f"The card has only {format_size(free_bytes)} free.{held}", helps
        )
    elif (
        held
        and free_bytes is None
        and (summary["space"]["data_area_used_share"] or 0) > _FULL_SHARE
    ):
        yield Reason("volume_room", WARNING, f"The volume's device is nearly full.{held}", helps)
    if not (mount and mount["mounted"]) or mount["has_failed"]:
        return
    place = f"The file system on {mount['mount_point']}"
    grow = f"nbdseq grow {path} --size {math.ceil(summary['size_bytes'] * 1.5 / (1 << 20))}M"
    if mount["used_share"] >= _FULL_SHARE:
        sentence = f"{place} is {percent(mount['used_share'])} full. Delete files, or grow it."
        yield Reason("file_system_room", WARNING, sentence, grow)
    elif (inodes := mount["free_inode_share"]) is not None and inodes <= 1 - _FULL_SHARE:
        sentence = (
            f"{place} has used {percent(1 - inodes)} of its inodes. Delete files, or grow it."
        )
        yield Reason("file_system_room", WARNING, sentence, grow)


def _backup(summary: dict[str, Any], path: str) -> Iterator[Reason]:
    if not (backup := summary["backup"]):
        return
    lag_seconds, error = backup["lag_seconds"] or 0, backup["last_error"]
    lacks = f"lacks the changes of the last {duration(lag_seconds)}"
    command = f"nbdseq backup now {path}"
    if error:
        sentence = f"The backup is failing{f', and {lacks}' * bool(lag_seconds)}: {error}."
        yield Reason("backup", WARNING, sentence, command)
    elif lag_seconds > backup["every_seconds"] + _LATE_SECONDS:
        yield Reason("backup", WARNING, f"The backup is late, and {lacks}.", command)


def _wear(summary: dict[str, Any], path: str) -> Iterator[Reason]:
    if not (card := summary["card"]):
        return
    healed, recent = summary["healed"], summary["history"][-_RECENT_DAYS:]
    helps = f"nbdseq backup {'now' if summary['backup'] else 'set'} {path}"
    helps += "" if summary["backup"] else " TARGET"
    days = sum(Amounts.of(day).had_trouble for day in recent)
    signs = [
        f"it has needed healing or failed writes on {days} of the last {len(recent)} days"
        * (days >= _HEALING_DAYS),
        "the same places have gone bad twice" * bool(healed["retired_segments"]),
        f"it reports {card['life_used_percent']}% or more of its life as used"
        * ((card["life_used_percent"] or 0) >= _WORN_PERCENT),
        "it reports that its reserve is nearly used up" * (card["reserve"] not in (None, "normal")),
    ]
    if any(signs):
        sentence = f"The card may be dying: {', and '.join(filter(None, signs))}."
        yield Reason("card_dying", WARNING, f"{sentence} Back it up, and replace it.", helps)
    if healed["unreadable_segments"] and not summary["damage"]:
        sentence = "The card has failed to read some of what it holds."
        yield Reason("reads_fail", WARNING, sentence, f"nbdseq repair {path}")


def _routine(summary: dict[str, Any], path: str) -> Iterator[Reason]:
    routine = summary["routine"] or {}
    for key, kind, opening, command in (
        ("settings_error", "routine", "The routine has stopped", None),
        (
            "snapshot_error",
            "snapshots",
            "The last scheduled snapshot was not taken",
            "snapshot list",
        ),
        ("check_error", "check", "The last scheduled check did not finish", "repair"),
    ):
        if error := routine.get(key):
            yield Reason(
                kind, WARNING, f"{opening}: {error}.", command and f"nbdseq {command} {path}"
            )


def _listed(some: list[str], count: int) -> str:
    return ", ".join(some) + f" and {count - len(some):,} more" * (count > len(some))
