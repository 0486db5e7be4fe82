"""The systemd unit of an adopted folder. It needs none of the units in deploy/.

Every ordinary service, socket and timer starts after sysinit.target and stops before it, so a unit
that comes before that target is ordered against them all. Nothing requires it, so the boot goes on
if it fails. `nbdseq@.service` cannot start so early, so the keeper runs the server.
"""

import os
import re
import sys
from contextlib import suppress
from pathlib import Path

from ftl.core.errors import VolumeError
from ftl.core.paths import sync_directory, sync_names
from nbdseq.adoption.record import Adoption
from nbdseq.host import mounts, programs

UNITS = Path("/etc/systemd/system")
_TEXT = """\
# Written by nbdseq adopt, and removed by nbdseq release.
[Unit]
Description=nbdseq volume on {folder}
DefaultDependencies=no
Wants={mounts}
After=local-fs.target systemd-remount-fs.service systemd-udevd.service {mounts}
Before=sysinit.target systemd-tmpfiles-setup.service shutdown.target
Conflicts=shutdown.target
StartLimitIntervalSec=0

[Service]
# The main process is the keeper's guard, which ends when the device fails or is released.
Type=notify
Environment=_NBDSEQ_UNIT=%n
EnvironmentFile=-/etc/nbdseq/%i.env
ExecStart="{python}" -P -m nbdseq.adoption.boot start %i
ExecStop="{python}" -P -m nbdseq.adoption.boot stop %i
# A mount that is still in use stays up, and needs a keeper even for its users to stop.
KillMode=process
ExecStopPost=-"{python}" -P -m nbdseq.adoption.boot revive %i
Restart=on-failure
RestartSec=10
TimeoutStartSec=15min
TimeoutStopSec=5min

[Install]
WantedBy=multi-user.target
"""


def name_of(adoption: Adoption) -> str:
    return f"nbdseq-adopted@{adoption.name}.service"


def refuse_unable() -> None:
    if not os.path.isdir("/run/systemd/system"):
        raise VolumeError("adopt needs systemd, which this machine does not run; see nbdseq mount")
    if re.search(r"""["'\\$]""", sys.executable) or not sys.executable.isprintable():
        raise VolumeError(f"systemd cannot run {sys.executable}; install nbdseq at a plainer path")


def is_taken(name: str) -> bool:
    """By a set-up with the shipped units, or by the remains of one."""
    return any(any(UNITS.glob(f"{folder}nbdseq*@{name}.service")) for folder in ("", "*.wants/"))


def text_of(adoption: Adoption) -> str:
    needed = Path(adoption.folder).parent, adoption.volume, sys.executable, __file__
    points = {
        mount.point
        for mount in mounts.table()
        if any(Path(os.path.realpath(path)).is_relative_to(mount.point) for path in needed)
    }
    escaped = programs.run("systemd-escape", "--path", "--suffix=mount", *sorted(points))
    return _TEXT.format(
        folder=re.sub(r"[^\w/.@ -]", "?", adoption.folder, flags=re.ASCII)[-200:],
        mounts=escaped.strip(),
        python=sys.executable.replace("%", "%%"),
    )


def install(adoption: Adoption) -> None:
    """Durably, and again if it is there, since nbdseq may have been installed elsewhere since."""
    wanted, unit, mask = _files(adoption)
    with (new := unit.with_name(f".{unit.name}")).open("w") as file:
        os.fchmod(file.fileno(), 0o644)
        file.write(text_of(adoption))
        file.flush()
        os.fsync(file.fileno())
    new.replace(unit)
    wanted.parent.mkdir(exist_ok=True)
    for link, target in (wanted, unit), (mask, Path("/dev/null")):
        with suppress(FileExistsError):
            link.symlink_to(target)
    sync_names(wanted)
    _systemctl("daemon-reload")


def remove(adoption: Adoption) -> None:
    stop(adoption)
    wanted, unit, mask = _files(adoption)
    for path in wanted, unit, unit.with_name(f".{unit.name}"), mask:
        with suppress(FileNotFoundError):
            path.unlink()
            sync_directory(path.parent)
    _systemctl("daemon-reload")


def start(adoption: Adoption) -> None:
    unit = name_of(adoption)
    # The mount table is the judge, and the journal has the cause.
    with suppress(VolumeError):
        _systemctl("start", unit)
    if not mounts.at(adoption.folder):
        log = programs.attempt("journalctl", "--boot", "--unit", unit, "--output", "cat").stdout
        complaints = re.findall(r"^nbdseq: (?!warning)(.*)", log, re.MULTILINE)
        reason = complaints[-1] if complaints else f"see journalctl -u {unit}"
        raise VolumeError(f"cannot mount the volume on {adoption.folder}: {reason}")


def stop(adoption: Adoption) -> None:
    """A mount that is in use stays up."""
    for verb in "stop", "reset-failed":
        # Either fails if systemd has not heard of the unit yet.
        with suppress(VolumeError):
            _systemctl(verb, name_of(adoption))


def start_failed_services(adoption: Adoption) -> None:
    """After a mount that took several tries. Nothing says which of them failed for want of it."""
    if _systemctl("show", "--value", "--property=NRestarts", name_of(adoption)).strip() == "0":
        return
    listing = _systemctl("list-units", "--failed", "--type=service", "--plain", "--no-legend")
    for unit in (row.split()[0] for row in listing.splitlines()):
        state = _systemctl("show", "--value", "--property=UnitFileState", "--", unit)
        if state.startswith(("enabled", "generated")):
            _systemctl("reset-failed", "--", unit)
            _systemctl("start", "--no-block", "--", unit)


def _files(adoption: Adoption) -> tuple[Path, Path, Path]:
    """The mask keeps the shipped unit off the volume, and `backup set` from counting on it."""
    name = name_of(adoption)
    mask = UNITS / f"nbdseq@{adoption.name}.service"
    return UNITS / "multi-user.target.wants" / name, UNITS / name, mask


def _systemctl(*words: str) -> str:
    return programs.run("systemctl", *words)
