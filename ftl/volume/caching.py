"""A volume's cache: adding, changing and dropping it, and putting it in front of the engine.

`cache.json` remembers the cache. Asking for a cache that cannot be had is an error; whatever goes
wrong later with the remembered one is a warning, and the volume is served without it.
"""

import json
import logging
import os
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ftl.cache import target
from ftl.cache.engine import CachingEngine
from ftl.cache.settings import CacheSettings
from ftl.core.errors import VolumeError
from ftl.core.paths import sync_names
from ftl.devices.base import Device
from ftl.devices.file import Admit, FileDevice, refuse_missing_device
from ftl.engine.base import Engine
from ftl.engine.translating import TranslatingEngine
from ftl.volume import lending
from ftl.volume.assembly import DIRECT
from ftl.volume.directory import VolumeDirectory
from ftl.volume.places import same_file, within

log = logging.getLogger(__name__)


class SharedCacheError(VolumeError):
    """The cache is that of the directory which this one is a copy of."""


@dataclass(frozen=True)
class CacheRecord:
    #: Absolute, or a path inside the volume directory, which then moves with it.
    place: str
    settings: CacheSettings

    def path(self, directory: VolumeDirectory) -> Path:
        return directory.path / self.place


def locate(directory: VolumeDirectory, path: Path) -> str:
    """The form of a user's `--cache` that is remembered."""
    return str(within(directory.path, path) or path.absolute())


def read_record(directory: VolumeDirectory) -> CacheRecord | None:
    try:
        fields = json.loads(directory.cache_path.read_bytes())
        if "\0" in os.fspath(fields["path"]):
            raise ValueError("not a path")
        settings = CacheSettings.from_json(fields["settings"])
        target.plan_for(settings)
        place = Path(fields["path"])
        inside = directory.find_inside(place) if place.is_absolute() else None
        return CacheRecord(str(inside or place), settings)
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (VolumeError, ValueError, TypeError, KeyError, AttributeError, RecursionError):
        raise VolumeError("cache.json is damaged") from None


def refuse_unsuitable(
    directory: VolumeDirectory, record: CacheRecord, layout: str, data: str | None
) -> None:
    """What can be told without looking into the target. The volume need not exist yet."""
    if layout == DIRECT:
        raise VolumeError("the direct layout keeps no checksums, so it cannot have a cache")
    target.plan_for(record.settings)
    path = record.path(directory)
    own = (directory.data_path(data), directory.own_data_path, directory.path)
    if directory.is_metadata(path) or any(same_file(path, each) for each in own):
        raise VolumeError(f"{path} is part of the volume itself, and cannot be its cache")
    directory.screen(path)


def refuse_shared(directory: VolumeDirectory, record: CacheRecord | None = None) -> None:
    """Refuse this cache, or else the remembered one, if it is that of the directory's original."""
    if directory.original() is None:
        return
    record = record or _read_if_sound(directory)
    if record and (original := _sharer_of(directory, record)):
        raise SharedCacheError(
            f"{directory.path} is a copy of {original.path}, whose cache is "
            f"{record.path(directory)}; serve the copy with --drop-cache or another --cache, "
            f"or delete {directory.cache_path}"
        )


def set_cache(
    directory: VolumeDirectory, record: CacheRecord, *, make: bool = True, force: bool = False
) -> None:
    """Add a cache, or change it. One whose place and shape stay the same keeps its contents.

    With `make`, a remembered target that is missing or blank becomes an empty cache again.
    """
    with directory.locked(), ExitStack() as opened:
        manifest, old = directory.read_manifest(), _read_if_sound(directory)
        directory.refuse_shared(manifest.data)
        refuse_shared(directory, record)
        refuse_unsuitable(directory, record, manifest.geometry.layout, manifest.data)
        path, settings = record.path(directory), record.settings
        if (data_path := directory.data_path(manifest.data)).is_block_device():
            # The kernel then refuses any other block device that overlaps it.
            opened.enter_context(closing(FileDevice(data_path, read_only=True)))
        same_place = old is not None and same_file(old.path(directory), path)
        if old and same_place and _shape(old.settings) == _shape(settings):
            # If this fails, opening the volume says why.
            with suppress(VolumeError, OSError):
                if make:
                    _keep_or_create(directory, record, manifest.volume_id, named=True, force=force)
        else:
            _keep_or_create(directory, record, manifest.volume_id, named=make, force=force)
        if record != old:
            fields = {"path": record.place, "settings": settings.to_json()}
            text = json.dumps(fields, indent=2).encode() + b"\n"
            directory.replace_file(directory.cache_path, text)
        if old and not same_place:
            _remove(directory, old, manifest.volume_id)


def drop_cache(directory: VolumeDirectory) -> None:
    with directory.locked():
        manifest = directory.read_manifest()
        directory.refuse_shared(manifest.data)
        if record := _read_if_sound(directory):
            _remove(directory, record, manifest.volume_id)
        directory.cache_path.unlink(missing_ok=True)


def describe_at_rest(directory: VolumeDirectory) -> dict[str, Any]:
    """The fields that `OpenCache.figures` always has, without a look at the target."""
    facts: dict[str, Any] = {"path": None, "size_bytes": None, "failure": None, "sections": {}}
    try:
        if record := read_record(directory):
            facts["path"] = os.path.abspath(record.path(directory))
            facts["size_bytes"] = record.settings.size_bytes
    except (VolumeError, OSError) as error:
        facts["failure"] = str(error)
    return facts


class OpenCache:
    """The remembered cache of an open volume. `engine` is the one to use, with or without it."""

    def __init__(self, directory: VolumeDirectory, inner: Engine, volume_id: bytes) -> None:
        self.engine = inner
        self.device: Device | None = None
        self._facts = describe_at_rest(directory)
        try:
            record = read_record(directory)
            if record is None or not isinstance(inner, TranslatingEngine):
                raise VolumeError("cache.json does not describe a cache of this volume")
            path, admit = record.path(directory), _admit(directory, volume_id)
            self.device = target.open_cache(path, record.settings, volume_id, admit)
            self.engine = CachingEngine(inner, self.device, record.settings)
        except (VolumeError, OSError, MemoryError) as error:
            failure = str(error) or "there is not enough memory for its index"
            self._facts |= {"failure": failure, "errors": 1}
            log.warning(
                "going on without the cache: %s; --cache makes a new one, --drop-cache forgets it",
                failure,
            )

    def figures(self) -> dict[str, Any]:
        engine = self.engine
        figures = self._facts | (engine.figures() if isinstance(engine, CachingEngine) else {})
        return figures | {"failed": int(figures["failure"] is not None)}

    def close(self) -> None:
        if self.device:
            with suppress(OSError):
                self.device.close()


def _read_if_sound(directory: VolumeDirectory) -> CacheRecord | None:
    try:
        return read_record(directory)
    except VolumeError:
        return None


def _shape(settings: CacheSettings) -> tuple[object, ...]:
    return target.plan_for(settings), settings.device, settings.nand


def _sharer_of(directory: VolumeDirectory, record: CacheRecord) -> VolumeDirectory | None:
    if original := directory.original():
        with suppress(VolumeError, OSError):
            theirs = read_record(original)
            if theirs and same_file(theirs.path(original), record.path(directory)):
                return original
    return None


def _admit(directory: VolumeDirectory, volume_id: bytes, *, named: bool = False) -> Admit:
    return lending.for_cache(directory, lambda file: target.is_own(file, volume_id), named=named)


def _keep_or_create(
    directory: VolumeDirectory, record: CacheRecord, volume_id: bytes, *, named: bool, force: bool
) -> None:
    path, settings = record.path(directory), record.settings
    admit = _admit(directory, volume_id, named=named)
    with suppress(VolumeError, OSError):
        target.open_cache(path, settings, volume_id, admit).close()
        return
    with ExitStack() as on_failure:
        if not path.exists():
            refuse_missing_device(path)
            on_failure.callback(path.unlink, missing_ok=True)
            directory.provide(path, named=named)
        target.create_cache(path, settings, volume_id, force=force, admit=admit)
        sync_names(path)
        on_failure.pop_all()


def _remove(directory: VolumeDirectory, record: CacheRecord, volume_id: bytes) -> None:
    if _sharer_of(directory, record):
        return
    try:
        target.remove_cache(record.path(directory), volume_id, _admit(directory, volume_id))
    except (VolumeError, OSError) as error:
        log.warning("the old cache is forgotten, and its target left as it is: %s", error)
