"""The sender's own systemd unit, for a volume that nbdseq@.service serves.

That unit may write only to its own directory. Naming the target there would need a restart, and
would tie the server's start to a share that may hang.
"""

import os
import pwd
import re
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from ftl.core.errors import VolumeError
from ftl.core.paths import sync_directory
from ftl.volume.directory import VolumeDirectory
from ftl.volume.owner import Owner
from nbdseq.backup.child import MODULE

_VOLUMES, _UNITS = Path("/var/lib/nbdseq"), Path("/etc/systemd/system")
_TEXT = """\
# Written by nbdseq backup set, and removed by nbdseq backup off.
[Unit]
Description=Backup of nbdseq volume %i
# So that it stops before the target's disk or share goes.
After=local-fs.target remote-fs.target
StartLimitIntervalSec=0

[Service]
Environment=OPENBLAS_NUM_THREADS=1
ExecStart="{python}" -P -m {module} %S/nbdseq/%i
# It ends with each server, and waits for the next.
Restart=always
RestartSec=1
TimeoutStopSec=10

User={user}
UMask=0077
CapabilityBoundingSet=
DevicePolicy=closed
LockPersonality=yes
NoNewPrivileges=yes
ProtectSystem=full
RestrictAddressFamilies=AF_UNIX
RestrictNamespaces=yes
RestrictSUIDSGID=yes
SystemCallArchitectures=native
SystemCallErrorNumber=EPERM
SystemCallFilter=@system-service

[Install]
WantedBy=multi-user.target
"""


@dataclass(frozen=True)
class Unit:
    instance: str
    user: str

    @classmethod
    def of(cls, directory: VolumeDirectory) -> "Unit | None":
        """None unless systemd has a unit for this volume's server."""
        instance = directory.path.resolve().name
        if (
            (_VOLUMES / instance).resolve() != directory.path.resolve()
            or not re.fullmatch(r"[\w:.\\-]+", instance, re.ASCII)
            or not os.path.isdir("/run/systemd/system")
        ):
            return None
        shown = _systemctl("show", "-p", "LoadState", "-p", "User", f"nbdseq@{instance}.service")
        facts = dict(line.split("=", 1) for line in shown.splitlines())
        return cls(instance, facts["User"] or "root") if facts["LoadState"] == "loaded" else None

    @property
    def name(self) -> str:
        return f"nbdseq-backup@{self.instance}.service"

    @property
    def owner(self) -> Owner | None:
        """systemd gives the volume to this user at its next start, whoever has it now."""
        with suppress(KeyError):
            if (account := pwd.getpwnam(self.user)).pw_uid:
                return Owner(account.pw_uid, account.pw_gid)
        return None

    def text(self) -> str:
        return _TEXT.format(python=sys.executable.replace("%", "%%"), module=MODULE, user=self.user)

    @contextmanager
    def installed(self) -> Iterator[None]:
        """If the block fails, a unit that is new goes again."""
        path = _UNITS / self.name
        if os.geteuid() and not path.exists():
            raise VolumeError(
                f"nbdseq@{self.instance} may not write to a folder, so the backup needs a unit of "
                "its own; run this as root"
            )
        is_new = not path.exists()
        try:
            if not os.geteuid():
                with path.open("w") as file:
                    file.write(self.text())
                    file.flush()
                    os.fsync(file.fileno())
                path.chmod(0o644)
                _systemctl("enable", self.name)
                _systemctl("restart", self.name)
                for directory in _UNITS, _UNITS / "multi-user.target.wants":
                    sync_directory(directory)
            yield
        except BaseException:
            if is_new:
                with suppress(VolumeError, OSError):
                    self.remove()
            raise

    def remove(self) -> None:
        """Only root can. A sender that is left does no more than wait."""
        if (path := _UNITS / self.name).exists() and not os.geteuid():
            _systemctl("disable", "--now", self.name)
            path.unlink()
            _systemctl("daemon-reload")


def _systemctl(*words: str) -> str:
    done = subprocess.run(
        ["systemctl", *words], stdin=subprocess.DEVNULL, capture_output=True, text=True
    )
    if done.returncode:
        raise VolumeError(f"systemctl {words[0]} has failed: {done.stderr.strip()}")
    return done.stdout
