"""Measuring, copying and comparing a folder's contents. Little is held in memory for each file."""

import errno
import os
import stat
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import xxhash

from ftl.core.errors import VolumeError
from ftl.core.paths import opened
from ftl.core.units import BLOCK_BYTES, MIB, round_up
from nbdseq.adoption import swap
from nbdseq.host import programs

Progress = Callable[[int, int], None]
#: Others belong to one kind of file system, as btrfs.compression does.
_PORTABLE = ("user.", "trusted.", "security.", "system.posix_acl_")
_OWN_TO_XFS = "trusted.SGI_"
_READING = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK | os.O_NOATIME


@dataclass
class Survey:
    entries: int = 0
    #: What a copy will take. The original may be compressed, and take less.
    size_bytes: int = 0
    #: Files that also have a name outside the folder.
    linked_outside: int = 0


def walk(root: Path) -> Iterator[tuple[str, os.stat_result]]:
    """The root first, and then by name. What vanishes meanwhile is left out."""
    ahead = [str(root)]
    while ahead:
        with suppress(FileNotFoundError, NotADirectoryError):
            status = os.lstat(path := ahead.pop())
            yield path, status
            if stat.S_ISDIR(status.st_mode):
                ahead += (f"{path}/{name}" for name in sorted(os.listdir(path), reverse=True))


def survey(root: Path) -> Survey:
    """Refuses what could not be copied as it is, or not be deleted afterwards."""
    found, device = Survey(), root.stat().st_dev
    unseen_links: dict[int, int] = {}
    for path, status in walk(root):
        is_folder = stat.S_ISDIR(status.st_mode)
        if is_folder and status.st_dev != device:
            raise VolumeError(f"{path} is a subvolume or another file system; move it out first")
        if status.st_nlink > 1 and not is_folder:
            is_known = status.st_ino in unseen_links
            unseen_links[status.st_ino] = unseen_links.get(status.st_ino, status.st_nlink) - 1
            if is_known:
                continue
        found.entries += 1
        if is_folder or stat.S_ISREG(status.st_mode):
            with suppress(FileNotFoundError), opened(path, _READING) as file:
                _refuse_flags(path, swap.flags_of(file))
                found.size_bytes += _copied_bytes(file, status)
    found.linked_outside = sum(count > 0 for count in unseen_links.values())
    return found


def stamp(root: Path) -> int:
    """It changes with anything in the folder, but not when that is renamed."""
    digest = xxhash.xxh3_128()
    for path, status in walk(root):
        name = path.removeprefix(str(root))
        facts = (status.st_ino, status.st_ctime_ns) if name else _facts(path, status)
        digest.update(ascii((name, facts)).encode())
    return digest.intdigest()


def copy(source: Path, target: Path, size_bytes: int, progress: Progress) -> None:
    """The target is an empty folder, and gets the source's own owner, mode and attributes."""
    # A copy that outlived a killed command would be in the way of the next.
    words = ["--pdeathsig", "KILL", "cp", "--archive", "--no-target-directory"]
    command = [programs.find("setpriv") or "setpriv", *words, str(source), str(target)]
    free_before = free_bytes(target)
    with tempfile.TemporaryFile(dir="/run") as output:
        copying = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=output, stderr=output)
        try:
            while copying.returncode is None:
                progress(max(0, min(free_before - free_bytes(target), size_bytes)), size_bytes)
                with suppress(subprocess.TimeoutExpired):
                    copying.wait(0.5)
        finally:
            copying.kill()
            copying.wait()
        if copying.returncode:
            output.seek(0)
            complaint = output.readline().decode(errors="replace").strip()
            advice = "; restore or delete that file" * (os.strerror(errno.EIO) in complaint)
            raise VolumeError(f"the copy has failed: {complaint or 'cp was killed'}{advice}")
    programs.run("sync", "--file-system", target)


def verify(source: Path, target: Path, size_bytes: int, progress: Progress) -> None:
    done_bytes = 0
    #: For each side, the first name of each file that has several.
    first_names: tuple[dict[int, str], dict[int, str]] = {}, {}

    def advance(length: int) -> None:
        nonlocal done_bytes
        done_bytes += length
        progress(min(done_bytes, size_bytes), size_bytes)

    def describe(path: str, status: os.stat_result, name: str, side: int) -> dict[str, object]:
        is_linked = status.st_nlink > 1 and not stat.S_ISDIR(status.st_mode)
        first = first_names[side].setdefault(status.st_ino, name) if is_linked else name
        return _facts(path, status) | {"hard links": first}

    for path, status in walk(source):
        name = path.removeprefix(str(source))
        twin = f"{target}{name}"
        ours, theirs = describe(path, status, name, 0), describe(twin, os.lstat(twin), name, 1)
        difference = next((key for key in ours if ours[key] != theirs[key]), None)
        if not difference and stat.S_ISREG(status.st_mode) and ours["hard links"] == name:
            difference = None if _same_bytes(path, twin, status.st_size, advance) else "contents"
        if difference:
            raise VolumeError(f"the copy of .{name} differs in its {difference}")


def remove(root: Path) -> None:
    programs.run("rm", "-rf", "--one-file-system", root)
    programs.run("sync", "--file-system", root.parent)


def free_bytes(path: Path) -> int:
    """Without the part that is kept for root."""
    disk = os.statvfs(path)
    return disk.f_bavail * disk.f_frsize


def _refuse_flags(path: str, flags: int) -> None:
    if flags & (swap.IMMUTABLE | swap.APPEND_ONLY):
        raise VolumeError(f"{path} is immutable or append-only; lift that with chattr -ia first")
    if flags & swap.ENCRYPTED:
        raise VolumeError(f"{path} is encrypted, and its copy would not be; move it out first")


def _copied_bytes(file: int, status: os.stat_result) -> int:
    whole = round_up(status.st_size, BLOCK_BYTES)
    if stat.S_ISDIR(status.st_mode):
        return whole or BLOCK_BYTES
    data = sum(round_up(end - start, BLOCK_BYTES) for start, end in _spans(file, status.st_size))
    # Preallocated room passes for a hole, but cp writes it out.
    return max(data, min(status.st_blocks * 512, whole))


def _facts(path: str, status: os.stat_result) -> dict[str, object]:
    mode, names = status.st_mode, swap.attributes_of(path)
    return {
        "type or mode": (mode, status.st_rdev),
        "owner": (status.st_uid, status.st_gid),
        "list of files": stat.S_ISDIR(mode) and sorted(os.listdir(path)),
        "size": stat.S_ISREG(mode) and status.st_size,
        "target": stat.S_ISLNK(mode) and os.readlink(path),
        "time": status.st_mtime_ns,
        "ACL or extended attributes": {
            name: os.getxattr(path, name, follow_symlinks=False)
            for name in sorted(names)
            if name.startswith(_PORTABLE) and not name.startswith(_OWN_TO_XFS)
        },
    }


def _same_bytes(path: str, twin: str, size_bytes: int, advance: Callable[[int], None]) -> bool:
    with opened(path, _READING) as ours, opened(twin, _READING) as theirs:
        # The copy is to be read from its disk.
        os.posix_fadvise(theirs, 0, 0, os.POSIX_FADV_DONTNEED)
        checked = 0
        for start, end in sorted({*_spans(ours, size_bytes), *_spans(theirs, size_bytes)}):
            for offset in range(max(start, checked), end, MIB):
                length = min(MIB, end - offset)
                if os.pread(ours, length, offset) != os.pread(theirs, length, offset):
                    return False
                advance(length)
            checked = max(checked, end)
    return True


def _spans(file: int, size_bytes: int) -> Iterator[tuple[int, int]]:
    """Those that are not holes."""
    end = 0
    while end < size_bytes:
        try:
            start = os.lseek(file, end, os.SEEK_DATA)
        except OSError as error:
            if error.errno == errno.ENXIO:
                return
            raise
        yield start, (end := os.lseek(file, start, os.SEEK_HOLE))
