"""A summary in words, for the command and the page alike."""

import time
from typing import Any

from ftl.core.units import format_size
from nbdseq.backup.times import format_duration
from nbdseq.monitor.panels import Panel, Rows, duration
from nbdseq.status.summary import Summary
from nbdseq.status.verdict import percent

#: Over less, a day's figure would be a guess.
_LEAST_RATE_SECONDS = 3600
_MOST_YEARS = 20
_SOURCES = {
    "application": "By applications",
    "nbdseq": "To the card by us",
    "card": "To the card in all",
}
_STATES = {
    "serving": "It is being served.",
    "stopped": "It is not being served.",
    "unclean": "It was not stopped cleanly, or is open in another program.",
}


def state(summary: Summary) -> str:
    if (mount := summary["file_system"]) and mount["mounted"]:
        return f"It is mounted on {mount['mount_point']}."
    return "" if summary["error"] else _STATES.get(summary["state"], "")


def panels(summary: Summary) -> list[Panel]:
    found = [Panel("Damage", _damage(summary["damage"]) if summary["damage"] else [])]
    if summary["card"]:
        found += [
            Panel("Room", _room(summary)),
            _writes(summary),
            Panel("Upkeep", _upkeep(summary)),
        ]
    return [panel for panel in found if panel.rows]


def _damage(damage: dict[str, Any]) -> Rows:
    rows = [("Found", _ago(damage["since_timestamp_seconds"]))]
    rows += [("Folder" if name.endswith("/") else "File", name) for name in damage["files"]]
    if more := damage["file_count"] - len(damage["files"]):
        rows.append(("Other files", f"{more:,}"))
    for label, key in ("File system's own", "metadata_bytes"), ("Free space", "free_bytes"):
        if damage[key]:
            rows.append((label, format_size(damage[key])))
    if damage["naming_error"]:
        rows.append(("Not named", damage["naming_error"]))
    return rows


def _room(summary: Summary) -> Rows:
    mount, card, live_bytes = (
        summary["file_system"],
        summary["card"],
        summary["space"]["live_bytes"],
    )
    if mount:
        text = f"{percent(mount['used_share'])} full, {format_size(mount['free_bytes'])} free"
        rows = [("File system", text + ", when last mounted" * (not mount["mounted"]))]
    else:
        rows = [("File system", "unknown, since nbdseq has not mounted it")]
    size = format_size(summary["size_bytes"])
    rows.append(
        ("Volume", size + (f", with {format_size(live_bytes)} stored" if live_bytes else ""))
    )
    if card["size_bytes"]:
        text = f"{format_size(card['free_bytes'])} free of {format_size(card['size_bytes'])}"
        rows.append(("Card", text + f", on {card['device']}" * bool(card["device"])))
    elif (share := summary["space"]["data_area_used_share"]) is not None:
        rows.append(("Card", f"{percent(share)} of the volume's own area is used"))
    return rows


def _writes(summary: Summary) -> Panel:
    title, rows = "Writes", [("So far", "none have been counted")]
    if writes := summary["writes"]:
        is_rate = writes["served_seconds"] >= _LEAST_RATE_SECONDS
        span = duration(writes["served_seconds"])
        title = (
            f"Writes a day, over {span} of service" if is_rate else f"Writes in its first {span}"
        )
        sizes = (writes[f"{key}_bytes{'_a_day' * is_rate}"] for key in _SOURCES)
        texts = ("not reported" if size is None else format_size(size) for size in sizes)
        rows = [*zip(_SOURCES.values(), texts, strict=True)]
    rows.append(("Card's own wear", _wear(summary["card"])))
    if life := summary["life_estimate"]:
        years = life["years_from_new"]
        lasts = f"about {years:.1f} years" if years >= 1 else f"about {years * 365:.0f} days"
        text = (
            f"{f'over {_MOST_YEARS} years' if years > _MOST_YEARS else lasts} from new, assuming "
            f"this rate, even wear, {life['assumed_erase_cycles']} erase cycles, and that it "
            f"writes {life['assumed_card_amplification']} bytes for each that it gets"
        )
        rows.append(("Card's life", text))
    return Panel(title, rows)


def _wear(card: dict[str, Any]) -> str:
    told = []
    if (used := card["life_used_percent"]) is not None:
        told.append(f"{used} to {used + 10}% of its life used" if used < 100 else "beyond its life")
    if reserve := card["reserve"]:
        told.append(f"reserve {'normal' if reserve == 'normal' else 'nearly used up'}")
    return ", ".join(told) or "it reports nothing"


def _upkeep(summary: Summary) -> Rows:
    backup, snapshots, check, healed, routine = (
        summary[key] for key in ("backup", "snapshots", "check", "healed", "routine")
    )
    rows = [("Last backup", "none is set")]
    if backup:
        target = f", to {backup['target']}" * bool(backup["target"])
        rows = [("Last backup", _ago(backup["last_success_timestamp_seconds"]) + target)]
    taken_at, text = snapshots["last_timestamp_seconds"], "none"
    if snapshots["count"]:
        text = f"{_ago(taken_at)}; " * bool(taken_at)
        text += f"{snapshots['count']} kept, holding {format_size(snapshots['held_bytes'])}"
    rows.append(
        ("Last snapshot", text + f"; schedule {routine['snapshots']}" * bool(routine["snapshots"]))
    )
    text = _ago(check["last_timestamp_seconds"])
    text += {True: ", sound", False: ", found damage", None: ""}[check["was_sound"]]
    if check["progress"] is not None:
        text += f"; one is {check['progress']:.0%} done"
    elif seconds := routine["check_every_seconds"]:
        text += f"; every {format_duration(seconds)}"
    rows.append(("Last check", text))
    sources = ("parity", healed["parity_bytes"]), ("the backup", healed["backup_bytes"])
    texts = [f"{format_size(size)} from {source}" for source, size in sources if size]
    rows.append(("Healed", ", ".join(texts) or "nothing"))
    if failed := [
        day["date"] or "an undated day" for day in summary["history"] if day["write_failures"]
    ]:
        rows.append(("Writes last failed", f"on {failed[-1]}"))
    if routine["notifies"]:
        error = routine["notify_error"]
        rows.append(("Notices", f"the last did not arrive: {error}" if error else "on"))
    return rows


def _ago(moment: float | None) -> str:
    if not moment:
        return "never"
    if (seconds := time.time() - moment) < -60:
        return "in the future, so a clock is or was wrong"
    return f"{duration(seconds)} ago" if seconds >= 60 else "just now"
