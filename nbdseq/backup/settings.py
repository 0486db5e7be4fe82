"""What a volume's directory remembers of its backup. Only the holder of its lock writes there.

The settings have all that a sender needs after a reboot, when no key file, home directory or
variable of the user's may be in reach. So they hold secrets, and are for the owner alone.
"""

import os
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

from ftl.core.errors import VolumeError
from ftl.core.paths import opened, sync_directory
from nbdseq.records import TypedRecord
from nbdseq.records import load as load
from nbdseq.records import save as save

if TYPE_CHECKING:
    # A sender has only the records, and does without the volume's modules.
    from ftl.volume.directory import VolumeDirectory

#: The defaults of --every and --keep.
EVERY_SECONDS, KEEP_SECONDS = 60.0, 30 * 86400.0
NOT_SET = "the volume has no backup; begin one with nbdseq backup set"


@dataclass(frozen=True)
class Settings(TypedRecord):
    FILE = "backup.json"
    REMEDY = "run nbdseq backup set again"

    target: str
    target_id: str
    every_seconds: float
    keep_seconds: float
    #: The target's claim has one of these, unless another volume or a copy has taken it.
    tokens: list[str]
    #: Where the directory was when they were made.
    home: str
    #: The unwrapped key, in hexadecimal. Unlocking would take 128 MiB at each start.
    data_key: str | None = field(default=None, repr=False)
    environment: dict[str, str] = field(default_factory=dict, repr=False)
    #: The systemd unit that runs the sender, if the server does not.
    unit: str | None = None
    #: Until a sender has shown that it can write to the target.
    is_fresh: bool = False


@dataclass(frozen=True)
class Status(TypedRecord):
    """Saved rarely, to spare the card."""

    FILE = "backup-status.json"

    #: When the target was last found or made up to date, in Unix time.
    succeeded_at: float | None = None
    #: Why the last try failed, if it did.
    error: str | None = None
    #: Since when a change has waited, in Unix time.
    behind_since: float | None = None


@dataclass(frozen=True)
class Origin(TypedRecord):
    """Where a volume was restored from, and whose target that was. It may take that one's place."""

    FILE = "restored.json"

    target_id: str
    owner: str


def replace_settings(directory: "VolumeDirectory", settings: Settings | None) -> None:
    """None turns the backup off."""
    (directory.path / Status.FILE).unlink(missing_ok=True)
    if settings:
        save(directory, settings)
    else:
        (directory.path / Settings.FILE).unlink(missing_ok=True)
        sync_directory(directory.path)


def with_tokens_of(settings: Settings, other: Settings) -> Settings:
    return replace(settings, tokens=list(dict.fromkeys([*settings.tokens, *other.tokens])))


def home_of(directory: "VolumeDirectory") -> str:
    """A server that has given up root may have its directory only as a descriptor."""
    with opened(directory.path, os.O_PATH) as descriptor, suppress(OSError):
        return os.readlink(f"/proc/self/fd/{descriptor}")
    return os.path.realpath(directory.path)


def refuse_copy(directory: "VolumeDirectory", settings: Settings) -> None:
    """A copy that is tried out must not take the target from its original."""
    with suppress(OSError):
        original = type(directory)(Path(settings.home))
        if not os.path.samefile(original.path, directory.path) and load(
            original, Settings, bytes.fromhex(settings.volume)
        ):
            raise VolumeError(
                f"this is a copy of {settings.home}, whose target is {settings.target}; "
                "give it its own with nbdseq backup set"
            )
