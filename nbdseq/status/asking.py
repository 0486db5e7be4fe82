"""A command's part: a volume's summary, from its server if it has one, and from the machine."""

import os
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ftl.core.errors import DamageError, VolumeError
from ftl.volume.directory import VolumeDirectory
from nbdseq import records
from nbdseq.files import name_files
from nbdseq.host.record import RunDirectory
from nbdseq.monitor import channel, resting
from nbdseq.status import findings, machine, noting
from nbdseq.status.card import Card
from nbdseq.status.findings import Findings
from nbdseq.status.history import History
from nbdseq.status.summary import (
    Summary,
    Surroundings,
    blank,
    describe_damage,
    describe_names,
    judged,
    summarise,
)

#: On a small machine that is busy, a server can be slow.
_ASKS = 3
_NAMING_SECONDS = 20


def summary_of(path: Path) -> Summary:
    """Raises `VolumeError` or `OSError` if there is no volume, or it is not for this user."""
    directory, home = VolumeDirectory(path), os.path.realpath(path)
    try:
        summary = _look(directory)
    except DamageError as error:
        known = Findings("", faults=[str(error)], needs_recovery=True)
        summary = blank(directory.name, home) | {"damage": describe_damage(known)}
    with suppress(PermissionError):
        if record := RunDirectory.of(Path(home)).read():
            summary["failure"] = summary["failure"] or record.failure
    return judged(summary | {"expected_mount": machine.boot_mounts().get(home)})


def summary_of_listed(path: Path) -> Summary:
    """For a volume that the machine should have."""
    try:
        return summary_of(path)
    except OSError as error:
        if isinstance(error, PermissionError):
            raise
        reason = error.strerror or str(error)
    except VolumeError as error:
        reason = str(error)
    expected = machine.boot_mounts().get(str(path))
    return judged(blank(path.name, str(path)) | {"error": reason, "expected_mount": expected})


def _look(directory: VolumeDirectory) -> Summary:
    path, manifest = directory.path, directory.read_manifest()
    around = Surroundings.of(directory, manifest.volume_id, Card(directory, manifest))
    summary = _ask(path)
    is_served = summary is not None
    if summary:
        # Its own look may be some seconds old, and its sandbox may hide a mount.
        last_seen = summary["file_system"] and summary["file_system"] | {"mounted": False}
        summary |= asdict(around) | {"file_system": around.file_system or last_seen}
    else:
        # A server of an earlier release has only facts.
        facts = channel.ask(path)
        history = records.load(directory, History, manifest.volume_id) or History("")
        known = findings.load(directory, manifest.volume_id)
        summary = summarise(facts or resting.read_facts(directory), known, history, around)
        if not facts and channel.server_pid(path):
            return summary | {"error": "its server does not answer"}
    if (damage := summary["damage"]) and damage["lost_bytes"]:
        # While it is served, files are renamed and deleted. Otherwise a search takes its lock.
        damage |= _names(path, damage) if is_served or not damage["is_named"] else {}
    return summary


def _names(path: Path, damage: dict[str, Any]) -> dict[str, Any]:
    listed = Findings("", lost=damage["lost_ranges"])
    is_all = findings.total_bytes(listed.lost) == damage["lost_bytes"]
    if damage["is_named"] and not is_all:
        return {}
    naming = name_files(path, listed.lost, seconds=_NAMING_SECONDS)
    if naming.reason and damage["files"]:
        return {}
    if is_all:
        noting.note_names(path, listed.lost, naming)
    else:
        naming.reason = "there is more damage than status searches; nbdseq check names it all"
    return describe_names(listed.named(listed.lost, asdict(naming)))


def _ask(path: Path) -> Summary | None:
    for _ in range(_ASKS):
        if summary := channel.ask(path, "/summary.json"):
            return summary
    return None
