"""The volume directory: the manifest, the map, staging, and the lock on all three.

The manifest is written last, so a directory is a volume only once it is complete. It records
where the directory lives, which tells a copy, whose original is still there, from a moved one.
"""

import dataclasses
import json
import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from pathlib import Path

from ftl.core.errors import DamageError, VolumeError
from ftl.core.paths import opened, sync_descriptor, sync_directory, sync_names
from ftl.devices import descriptors
from ftl.devices.s3.settings import Location
from ftl.format.geometry import Geometry
from ftl.volume.manifest import Manifest as Manifest
from ftl.volume.owner import Owner
from ftl.volume.places import same_file, splits, within
from ftl.volume.staging_file import StagingFile

log = logging.getLogger(__name__)

#: What a server and its commands may keep beside the volume's own files.
RECORDS = (
    *("backup.json", "backup-status.json", "restored.json"),
    *("routine.json", "routine-status.json", "findings.json", "history.json"),
)
#: With the volume's id behind it, an empty file that says that there is damage.
DAMAGE_MARK = "damaged-"
_RESERVED_PREFIXES = ("volume.json", "cache.json", "map.lmdb", *RECORDS)


class InUseError(VolumeError):
    """Another process has the volume open."""


class VolumeDirectory:
    def __init__(self, path: Path, *, importing: bool = False) -> None:
        """Only whoever is `importing` can open a volume whose import has not finished."""
        self.path = path
        self._importing = importing
        self.manifest_path = path / "volume.json"
        self.map_path = path / "map.lmdb"
        self.staging_path = path / "staging"
        self.own_data_path = path / "data"
        #: Only with data in object storage: what may not have been uploaded yet.
        self.spool_path = path / "spool"
        #: Only with a cache: where it is, and its settings.
        self.cache_path = path / "cache.json"
        #: Only while an image is being copied in.
        self.unfinished_path = path / "volume.json.unfinished"
        #: Only while an empty volume is being created. It then becomes the manifest.
        self.pending_path = path / "volume.json.pending"

    @property
    def name(self) -> str:
        path = Path(os.path.abspath(self.path))
        # A server that has given up root may have no other way to it.
        return (path.readlink() if path.parent == Path("/proc/self/fd") else path).name

    def data_path(self, data: str | None) -> Path:
        """Refuses the data of a directory that this one is a copy of, and what `screen` does."""
        if not Location.parse(data):
            self.refuse_shared(data)
            self.screen(self._path_of(data))
        return self._path_of(data)

    def locate(self, data: str | None) -> str | None:
        """The form of a user's `--data` that a manifest has."""
        if location := Location.parse(data):
            return str(location)
        path = self._path_of(data)
        if inside := within(self.path, path):
            return self._data_at(inside)
        if os.path.realpath(path) == os.path.realpath(self.own_data_path):
            return None
        # Not resolved: a link such as /dev/disk/by-id/... outlives the name it points to.
        return str(path.absolute())

    def same_data(self, one: str | None, other: str | None) -> bool:
        if Location.parse(one) or Location.parse(other):
            return one == other
        return same_file(self._path_of(one), self._path_of(other))

    def is_metadata(self, path: Path) -> bool:
        """Whether this is, or would be, one of the directory's own files other than the data."""
        real = Path(os.path.realpath(path))
        own = (self.spool_path, self.staging_path, self.map_path, self.manifest_path)
        return any(same_file(path, each) for each in own) or (
            same_file(real.parent, self.path) and real.name.startswith(_RESERVED_PREFIXES)
        )

    def make(self, owner_of: Path | None = None) -> bool:
        """Returns whether it is new. Root makes it for the owner of a regular file `owner_of`."""
        if self.path.is_dir():
            return False
        try:
            if owner_of and owner_of.is_file() and (owner := Owner.of(owner_of.resolve())):
                owner.make_directory(self.path)
            else:
                self.path.mkdir(mode=0o700, parents=True)
        except OSError as error:
            raise VolumeError(f"cannot make the directory {self.path}: {error.strerror}") from None
        return True

    @contextmanager
    def made(self, owner_of: Path | None = None) -> Iterator[None]:
        """If the block fails, the directories that are new and still empty go again."""
        missing = [each for each in (self.path, *self.path.parents) if not os.path.lexists(each)]
        try:
            self.make(owner_of) if owner_of else self.make()
            yield
        except BaseException:
            for each in missing:
                with suppress(OSError):
                    each.rmdir()
            raise

    @contextmanager
    def locked(self) -> Iterator[None]:
        descriptors.occupy_standard_descriptors()
        try:
            descriptor = os.open(self.path, os.O_RDONLY | os.O_DIRECTORY)
        except OSError as error:
            raise VolumeError(f"there is no volume at {self.path}: {error.strerror}") from None
        with ExitStack() as held:
            held.callback(os.close, descriptor)
            self._admit_metadata()
            try:
                # No directory can be opened for writing, so a file in it may have to stand in.
                if not descriptors.lock(descriptor) and os.access(self.staging_path, os.W_OK):
                    descriptors.lock(held.enter_context(self.staging_path.open("r+b")).fileno())
            except BlockingIOError:
                raise InUseError(f"the volume {self.path} is in use by another process") from None
            except OSError as error:
                raise VolumeError(f"cannot lock {self.path}: {error.strerror}") from None
            yield

    def read_manifest(self) -> Manifest:
        """With `data` as seen from where the directory is now."""
        self._admit_metadata()
        self.refuse_unfinished()
        manifest = self._read_as_moved()
        own = self.own_data_path
        if (
            manifest.data
            and not Location.parse(manifest.data)
            and (own.is_file() and not same_file(own, Path(manifest.data)))
            and self._sharer_of(manifest.data)
        ):
            # A copy of the directory that has been given a copy of the data.
            return dataclasses.replace(manifest, data=None)
        return manifest

    def write_manifest(self, manifest: Manifest) -> None:
        """Records where the directory is, so that a copy is from now on a volume of its own."""
        if self._shares_cache():
            log.warning("the cache stays with the directory that this one is a copy of")
            self.cache_path.unlink()
        data, inside = manifest.data, self._inside(manifest.data)
        if inside:
            # Older code knows only `data`. A link takes it to the right file in a copy too.
            with suppress(OSError):
                self.own_data_path.symlink_to(inside)
            linked = same_file(self.own_data_path, self.path / inside)
            data = None if linked else self._data_at(Path(inside))
        home = os.path.realpath(self.path)
        stored = Manifest(manifest.volume_id, manifest.geometry, data, home, inside)
        self._sync_places(manifest)
        if self.pending_path.exists():
            # In one step, since a volume must never be taken for an abandoned attempt.
            self.replace_file(self.pending_path, stored.encode())
            self.pending_path.replace(self.manifest_path)
            sync_directory(self.path)
        else:
            self.replace_file(self.manifest_path, stored.encode())

    def settle(self, manifest: Manifest) -> None:
        """For a writer that has the lock: record that the volume has moved or grown, if it has."""
        self.give(self.manifest_path)
        stored = self._read_stored()
        at_home = stored.home is not None and (
            stored.home == os.path.realpath(self.path) or same_file(Path(stored.home), self.path)
        )
        same = (stored.inside, stored.geometry) == (self._inside(manifest.data), manifest.geometry)
        if stored.home and not at_home:
            log.info("the volume was last used at %r, and is now at this place", stored.home)
        try:
            if at_home and same:
                # It may have been restored to this place a moment ago.
                self._sync_places(manifest)
            else:
                self.write_manifest(manifest)
        except OSError as error:
            # A full disk must not keep the volume from being read or trimmed.
            log.warning("cannot bring volume.json up to date: %s", error.strerror)

    def original(self) -> "VolumeDirectory | None":
        """The directory that this one is a copy of, if it still holds the volume."""
        with suppress(VolumeError, OSError):
            stored = self._read_stored()
            if stored.home is not None and self._is_twin(Path(stored.home)):
                return VolumeDirectory(Path(stored.home))
        return None

    def refuse_shared(self, data: str | None) -> None:
        if (original := self._sharer_of(data)) is None:
            return
        fact = f"{self.path} is a copy of {original.path}"
        if same_file(self.map_path, original.map_path):
            raise VolumeError(f"{fact} made of links to the same files; copy it with cp -a")
        place, advice = data, f"to use the copy in its place, move {original.path} away"
        if not Location.parse(data):
            place = os.path.realpath(self._path_of(data))
            advice += f"; to use both, put a copy of the data in place of {self.own_data_path}"
        raise VolumeError(f"{fact}, whose data is {place}; {advice}")

    def refuse_unfinished(self) -> None:
        if self.unfinished_path.exists() and not self._importing:
            raise VolumeError(
                f"{self.path} holds only part of an image, since its import did not finish; "
                "run nbdseq create --from again, or nbdseq restore"
            )

    def find_inside(self, path: Path) -> Path | None:
        """The way to a file that older code named by its absolute path, if it was inside
        the directory, which may since have been moved or copied."""
        if inside := within(self.path, path):
            return inside
        gone = not os.path.exists(path)
        for parent, rest in splits(path):
            # The file `data` was never named so by its own directory, only by a recovered one.
            if rest == Path("data") or self.is_metadata(self.path / rest):
                continue
            if self._is_twin(parent):
                return rest
            there = VolumeDirectory(parent)
            was_volume = os.path.exists(there.manifest_path) or os.path.exists(there.map_path)
            if (gone or was_volume) and os.path.isfile(self.path / rest):
                return rest
        return None

    def provide(self, path: Path, *, named: bool = False) -> None:
        """Before a file of the volume is created: as root, make it for the volume's owner.

        `named` says that the path comes from the caller, and not from the owner's files.
        """
        if owner := self._owner():
            # Whoever opens the file next says what is wrong with its path.
            with suppress(FileNotFoundError, NotADirectoryError):
                owner.make_file(path, self.path, named=named)

    def admit(self, path: Path, opened: int | None = None) -> None:
        """As root in another user's volume, refuse a file that the owner has no right to."""
        if owner := self._owner():
            owner.admit(path, self.path, opened)

    def screen(self, path: Path) -> None:
        """Refuse a data or cache file that root must leave alone whatever it holds."""
        self.is_lent(path)

    def is_lent(
        self, place: Path | Location, opened: int | None = None, *, named: bool = False
    ) -> bool:
        """Whether root is to use a file, a device or a bucket that the volume's owner may have no
        right to, and has not `named` it. It must then hold this very volume's data or cache."""
        if not (owner := self._owner()) or isinstance(place, Location):
            return owner is not None
        is_lent = owner.borrows(place, self.path, opened, named=named)
        # Whoever was given a copy of a volume knows its id.
        if is_lent and self._is_twin(home := Path(os.path.realpath(place)).parent):
            raise VolumeError(f"root will not use {place} for another user: it belongs to {home}")
        return is_lent

    def give(self, path: Path) -> None:
        """As root, hand a file directly in the directory to the volume's owner."""
        if owner := self._owner():
            owner.give(path)

    def replace_file(self, path: Path, contents: bytes) -> None:
        """Atomically, durably, and for the owner alone."""
        temporary = path.with_name(f"{path.name}.new")
        temporary.unlink(missing_ok=True)
        self.provide(temporary)
        flags = os.O_WRONLY | os.O_CREAT | os.O_NOFOLLOW
        with open(temporary, "wb", opener=lambda name, _: os.open(name, flags, 0o600)) as file:
            self.admit(temporary, file.fileno())
            file.write(contents)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
        sync_directory(path.parent)

    def new_map(self, path: Path) -> None:
        """Before LMDB creates a map: clear its place, and see that it will be the owner's."""
        self.remove_map(path)
        for file in _map_files(path):
            self.provide(file)

    def prepare_map(self) -> None:
        """Before LMDB opens the map for writing, and so creates a missing lock file."""
        if self.map_path.exists():
            for file in _map_files(self.map_path):
                self.provide(file)
                self.give(file)

    def remove_map(self, path: Path) -> None:
        for file in _map_files(path):
            file.unlink(missing_ok=True)

    def remove_volume(self) -> None:
        """Of one that lies wholly in this directory, which stays."""
        with self.locked():
            self.manifest_path.unlink()
            self.remove_map(self.map_path)
            own = self.staging_path, self.own_data_path, self.unfinished_path
            records = (self.path / name for name in RECORDS)
            for path in *own, *records, *self.path.glob(f"{DAMAGE_MARK}*"):
                path.unlink(missing_ok=True)

    @contextmanager
    def staging(
        self, geometry: Geometry, *, read_only: bool, in_memory: bool = False, give_up: bool = False
    ) -> Iterator[StagingFile]:
        """`give_up` passes over what a killed server has left in memory that is out of reach."""
        opener = partial(self._open_staging, read_only=read_only)
        with closing(StagingFile(self.staging_path, opener, geometry.blocks)) as staging:
            if read_only:
                staging.open_read_only()
            else:
                staging.open(in_memory=in_memory, give_up=give_up)
            yield staging

    @contextmanager
    def _open_staging(self, *, read_only: bool) -> Iterator[int]:
        path, flags = self.staging_path, os.O_RDONLY
        if not read_only:
            self.provide(path)
            self.give(path)
            # Only the name itself is created, and never what a link there leads to.
            flags = os.O_RDWR | (0 if os.path.lexists(path) else os.O_CREAT | os.O_EXCL)
        with opened(path, flags) as descriptor:
            self.admit(path, descriptor)
            yield descriptor

    def _sync_places(self, manifest: Manifest) -> None:
        """What the user may just have made or copied, and no flush would sync."""
        for path in self.manifest_path, self.cache_path:
            with suppress(FileNotFoundError), path.open("rb") as file:
                sync_descriptor(file.fileno())
        data = self.spool_path if Location.parse(manifest.data) else self._path_of(manifest.data)
        sync_names(self.manifest_path, self.map_path, self.staging_path, data)

    def _owner(self) -> Owner | None:
        return Owner.of_volume(self.path)

    def _admit_metadata(self) -> None:
        records = self.manifest_path, self.unfinished_path, self.pending_path, self.cache_path
        for path in *records, *_map_files(self.map_path), self.staging_path, self.spool_path:
            self.admit(path)

    def _shares_cache(self) -> bool:
        if original := self.original():
            with suppress(OSError, ValueError, TypeError, KeyError, RecursionError):
                ours, theirs = (
                    each.path / json.loads(each.cache_path.read_bytes())["path"]
                    for each in (self, original)
                )
                return not within(original.path, theirs) and same_file(ours, theirs)
        return False

    def _path_of(self, data: str | None) -> Path:
        return self.own_data_path if data is None else Path(data)

    def _data_at(self, inside: Path) -> str | None:
        path = self.path / inside
        return None if path == self.own_data_path else str(path.absolute())

    def _inside(self, data: str | None) -> str | None:
        """What the stored manifest has for this data."""
        inside = None if Location.parse(data) else within(self.path, self._path_of(data))
        return str(inside) if inside and self._data_at(inside) else None

    def _read_stored(self) -> Manifest:
        try:
            return Manifest.decode(self.manifest_path.read_bytes())
        except (FileNotFoundError, NotADirectoryError):
            if self.pending_path.exists():
                reason = "its creation did not finish; create it again"
                raise VolumeError(f"there is no volume at {self.path}: {reason}") from None
            if self.own_data_path.exists() or self.map_path.exists():
                raise DamageError("volume.json is missing") from None
            raise VolumeError(f"there is no volume at {self.path}") from None

    def _read_as_moved(self) -> Manifest:
        stored = self._read_stored()
        inside = Path(stored.inside) if stored.inside else None
        if stored.home is None and not Location.parse(stored.data):
            inside = self.find_inside(Path(stored.data or os.path.realpath(self.own_data_path)))
        data = self._data_at(inside) if inside else stored.data
        return Manifest(stored.volume_id, stored.geometry, data)

    def _is_twin(self, path: Path) -> bool:
        """Whether that is another directory of the same volume."""
        with suppress(VolumeError, OSError):
            theirs = VolumeDirectory(path)._read_stored().volume_id
            return theirs == self._read_stored().volume_id and not same_file(path, self.path)
        return False

    def _sharer_of(self, data: str | None) -> "VolumeDirectory | None":
        if original := self.original():
            with suppress(VolumeError, OSError):
                theirs = original._read_as_moved().data or str(original.own_data_path)
                return original if self.same_data(data, theirs) else None
        return None


def _map_files(path: Path) -> tuple[Path, Path]:
    return path, path.with_name(f"{path.name}-lock")
