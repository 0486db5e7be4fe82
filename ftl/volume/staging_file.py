"""Staging from opening to closing: in memory where that can be relied on, or else in its file.

While staging is in memory, the directory's file has a link to that, and closing brings the contents
home. The link needs no sync: it matters only until the machine stops, and the file's old contents
are as harmless as after any power cut.

An opening works on a copy of what it finds, which replaces that only once it is engaged. Until then
nothing new is staged, so after a kill the next opening may replay the same operations again.
"""

import errno
import logging
import mmap
import os
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, closing, suppress
from pathlib import Path

from ftl.core.errors import VolumeError
from ftl.core.machine import boot_id, memory_bytes
from ftl.engine.staging import MARKS_BYTES, SYNCED, Parts
from ftl.engine.staging_image import Image, Piece
from ftl.volume import tmpfs
from ftl.volume.staging_home import HomeFile
from ftl.volume.staging_link import Link, identity, reading
from ftl.volume.staging_memory import MemoryFile, UnseenError, read_image
from wal.accounting import written_by_thread

log = logging.getLogger(__name__)

_UNFLUSHED = "writes that were acknowledged but not flushed"

#: Opens the directory's file, creating it if it is to be written.
Opener = Callable[[], AbstractContextManager[int]]


class StagingFile:
    memory: mmap.mmap
    _home: HomeFile

    def __init__(self, path: Path, opener: Opener, volume_blocks: int) -> None:
        """One of the `open` methods follows, and `close` in any case."""
        self._path, self._opener = path, opener
        #: May be raised as the volume grows.
        self.volume_blocks = volume_blocks
        self._memory_bytes = memory_bytes()
        self._resources = ExitStack()
        #: The memory of the run before, if it is this directory's, and that of this run.
        self._old: MemoryFile | None = None
        self._new: MemoryFile | None = None
        self._is_engaged = False
        #: What the file had before, if bringing the contents home is to be undone on a refusal.
        self._undoing: list[Piece] = []
        self._thread_bytes: int | None = None

    def open_read_only(self) -> None:
        """Changes stay in this process."""
        image = Image(Parts(0))
        if self._path.exists():
            self._open_home()
            try:
                image = self._find()
            except _LostError as lost:
                log.warning("%s", lost)
                image = read_image(self._home.descriptor)
        if not image.parts.groups:
            image = image.resized(Parts(1))
        self._map(-1, image.parts, image)

    def open(self, *, in_memory: bool, give_up: bool = False) -> None:
        """Refuses to pass over memory that is out of reach, unless told to `give_up`."""
        self._open_home()
        places = self._places() if in_memory else []
        try:
            image = self._provide(self._find())
        except _LostError as lost:
            if lost.may_exist and not give_up:
                raise VolumeError(
                    f"{lost}; serve the volume once from where it can be, or give them up with "
                    "nbdseq recover --force"
                ) from None
            log.warning("%s", lost)
            image = self._start_anew()
        home = self._home
        # Staged operations keep their slots.
        sizes = [image.parts] if image.payloads else home.affordable(self._wanted()).and_smaller()
        for place in places:
            if made := MemoryFile.make(place, os.fstat(home.descriptor).st_uid, sizes):
                self._new, parts = self._resources.enter_context(closing(made[0])), made[1]
                self._map(self._new.descriptor, parts, image.resized(parts))
                return
        if image != read_image(home.descriptor):
            self._undoing = home.save(image)
        self._map(home.descriptor, image.parts)
        # Reading ahead would make large folios, which are written back whole.
        self.memory.madvise(mmap.MADV_RANDOM)

    def engage(self) -> None:
        """The opening has been accepted. This must come before any new write is staged."""
        home, marks = self._home, self.memory[:MARKS_BYTES]
        if new := self._new:
            status = os.fstat(new.descriptor)
            link = Link(
                os.urandom(16).hex(), boot_id(), str(new.path), status.st_dev, status.st_uid,
                os.path.realpath(self._path), *identity(home.descriptor), marks[SYNCED].hex(),
            )  # fmt: skip
            # Without room for that, closing tries again.
            with suppress(OSError):
                home.resize(Parts.within(len(self.memory)))
            with ExitStack() as on_failure:
                on_failure.callback(new.remove)
                new.publish(link)
                home.link_to(link, marks)
                on_failure.pop_all()
        else:
            home.link_to(None, marks)
        self._is_engaged = True
        if self._old:
            self._old.remove()
            self._old.close()

    def count_stores(self) -> None:
        """From now on this thread writes to no file but through `memory`, so Linux's count of the
        pages that it makes dirty is that of the pages which the file gets."""
        if not self._new:
            self._thread_bytes = written_by_thread()

    def take_written(self) -> int:
        """The bytes that the directory's file has got since the last call."""
        written_bytes, self._home.written_bytes = self._home.written_bytes, 0
        if (before := self._thread_bytes) is not None:
            self._thread_bytes = written_by_thread()
            written_bytes += self._thread_bytes - before
        return written_bytes

    def close(self) -> None:
        """The engine has ended."""
        with self._resources, suppress(OSError):
            if not self._is_engaged:
                if self._undoing:
                    self._home.undo(self._undoing)
                return
            if new := self._new:
                try:
                    self._home.save(read_image(new.descriptor))
                except OSError as error:
                    log.warning("staging stays in %s: %s", new.path, error.strerror)
                    return
                new.remove()
            self._suit_home()

    def _open_home(self) -> None:
        self._home = HomeFile(self._resources.enter_context(self._opener()))

    def _places(self) -> list[Path]:
        """Memory is the owner's alone, so a volume that others may write to does without."""
        status = os.fstat(self._home.descriptor)
        if status.st_mode & 0o022 or os.geteuid() not in (0, status.st_uid) or not boot_id():
            return []
        return [*tmpfs.places(status.st_uid)]

    def _wanted(self) -> Parts:
        return Parts.suiting(self.volume_blocks, self._memory_bytes)

    def _find(self) -> Image:
        """What the last run has left, wherever that is."""
        home = self._home.descriptor
        saved, link = read_image(home), Link.read(home)
        if not link or link.mark != saved.marks[SYNCED].hex():
            return saved
        is_own, unseen = link.is_of(home), None
        try:
            found = MemoryFile.find(link)
        except UnseenError as error:
            found, unseen = None, error
        if found:
            if is_own:
                self._old = self._resources.enter_context(closing(found))
                left = read_image(found.descriptor)
                return saved if left.is_outdated_by(saved) else left
            with closing(found):
                if os.fstat(home).st_uid in (0, link.user) and not found.is_served():
                    left = read_image(found.descriptor)
                    saved = saved if left.is_outdated_by(saved) else left.lent_to(saved)
        if boot_id() not in ("", link.boot):
            log.info("the last server's machine stopped before it did; it kept what was flushed")
        elif not is_own:
            log.warning(
                "this is a copy of a volume that was not stopped, and may lack %s", _UNFLUSHED
            )
        else:
            raise _LostError(link.path, unseen)
        return saved

    def _start_anew(self) -> Image:
        """A keeper that sees another file here fails its device, whose writes have been lost."""
        saved = read_image(self._home.descriptor)
        self._path.unlink()
        self._resources.close()
        self._open_home()
        self._home.save(image := self._provide(saved))
        return image

    def _provide(self, image: Image) -> Image:
        """Afterwards both it and the directory's file have slots."""
        image = image if image.parts.groups else image.resized(self._wanted())
        self._home.provide(image.parts)
        return image

    def _suit_home(self) -> None:
        """To a volume that has grown, or to another amount of memory."""
        parts, image = self._home.affordable(self._wanted()), read_image(self._home.descriptor)
        if parts != image.parts and not image.payloads:
            self._home.save(image.resized(parts))

    def _map(self, descriptor: int, parts: Parts, image: Image | None = None) -> None:
        flags = mmap.MAP_PRIVATE if descriptor < 0 else mmap.MAP_SHARED
        try:
            self.memory = memory = mmap.mmap(descriptor, parts.size_bytes, flags)
        except OSError as error:
            if error.errno == errno.ENOMEM:
                # Which allocation meets the limit is chance, so all of them get one message.
                raise
            raise VolumeError(f"cannot map {self._path} into memory: {error.strerror}") from None
        self._resources.callback(_unmap, memory)
        if image:
            for offset, piece in ((0, image.marks), *image.pieces()):
                memory[offset : offset + len(piece)] = piece


class _LostError(Exception):
    def __init__(self, path: str, unseen: UnseenError | None) -> None:
        self.may_exist = unseen is not None
        fate = f"cannot be read from here: {unseen}" if unseen else "has been removed"
        super().__init__(
            f"the last server was killed, and kept {_UNFLUSHED} in {path}, which {fate}"
        )


def _unmap(memory: mmap.mmap) -> None:
    # A traceback may still hold a view; then the mapping goes when that does.
    with suppress(BufferError):
        memory.close()


def memory_path(path: Path) -> Path | None:
    """Where a directory's staging file says that its contents are."""
    with suppress(OSError), reading(path) as file:
        if link := Link.read(file):
            return Path(link.path)
    return None


def remove(path: Path) -> None:
    """A directory's staging file, and what a killed server has left of it in memory."""
    with suppress(OSError, UnseenError), reading(path) as file:
        link = Link.read(file)
        if link and link.is_of(file) and not path.is_symlink() and (found := MemoryFile.find(link)):
            with closing(found):
                found.remove()
    path.unlink(missing_ok=True)
