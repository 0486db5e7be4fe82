"""Small JSON files in a volume's directory. They are for the owner alone, and only the holder of
the volume's lock writes them."""

import json
import math
import os
from dataclasses import asdict, dataclass, fields
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar, get_args, get_origin

from ftl.core.errors import VolumeError
from ftl.core.paths import opened

if TYPE_CHECKING:
    # A backup's sender has only the records, and does without the volume's modules.
    from ftl.volume.directory import VolumeDirectory

R = TypeVar("R", bound="Record")


@dataclass(frozen=True)
class Record:
    FILE: ClassVar[str]
    #: What makes the file again. Without this, one that cannot be read counts as missing.
    REMEDY: ClassVar[str | None] = None

    #: Its id. A record that `--force` has left behind from another volume counts for nothing.
    volume: str

    @classmethod
    def of(cls, values: dict[str, Any]) -> Self:
        """A later release may have added fields."""
        return cls(**{each.name: values[each.name] for each in fields(cls) if each.name in values})


@dataclass(frozen=True)
class TypedRecord(Record):
    """A card can spoil a record and leave it valid JSON, so these fields are held to their types.
    They are plain values, or lists or dicts of those."""

    @classmethod
    def of(cls, values: dict[str, Any]) -> Self:
        record = super().of(values)
        for each in fields(record):
            if not is_of(getattr(record, each.name), each.type):
                raise ValueError(each.name)
        return record


def is_of(value: Any, kind: Any) -> bool:
    """Any finite number passes for a float."""
    if (container := get_origin(kind)) in (list, dict):
        items = value.values() if isinstance(value, dict) else value
        return isinstance(value, container) and all(is_of(x, get_args(kind)[-1]) for x in items)
    if value is not None and isinstance(0.0, kind):
        return isinstance(value, int | float) and math.isfinite(value)
    return isinstance(value, kind)


def load(directory: "VolumeDirectory", kind: type[R], volume_id: bytes) -> R | None:
    path = directory.path / kind.FILE
    try:
        with opened(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK) as file:
            directory.admit(path, file)
            record = kind.of(json.loads(os.read(file, os.fstat(file).st_size)))
    except FileNotFoundError:
        return None
    except (OSError, ValueError, TypeError, RecursionError):
        if not kind.REMEDY:
            return None
        raise VolumeError(f"{path.name} cannot be read; {kind.REMEDY}") from None
    return record if record.volume == volume_id.hex() else None


def save(directory: "VolumeDirectory", record: Record) -> None:
    contents = json.dumps(asdict(record), indent=2).encode()
    directory.replace_file(directory.path / record.FILE, contents)
