"""Root works on other users' volumes, and what it makes there must be theirs.

A file gets its owner before it gets its name, so a kill leaves none that locks the owner out. The
owner controls the directory, so ownership changes only through descriptors, never through a link.

The owner also says, by links and in volume.json, which files make up the volume. So root uses only
files that the owner could use too. Other data and caches must show that they are the volume's.
"""

import errno
import os
import pwd
import stat
import struct
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ftl.core import paths
from ftl.core.errors import VolumeError
from ftl.volume.places import same_file

#: The file system has no owners, or root has no say on it, or the user is not in this namespace.
_CANNOT_CHANGE = (errno.EPERM, errno.EINVAL, errno.EOPNOTSUPP, errno.ENOSYS)
_READ, _READ_WRITE = 0o4, 0o6
#: After a version of four bytes, an ACL has entries: whom each is for, the rights, and an id.
_ACL_ENTRY = struct.Struct("<HHI")
_ACL_USER, _ACL_OWN_GROUP, _ACL_GROUP = 2, 4, 8


class Owner(NamedTuple):
    user: int
    group: int

    @classmethod
    def of(cls, *candidates: Path) -> "Owner | None":
        """Of the first that is not root's. None unless this process is root."""
        for path in candidates if os.geteuid() == 0 else ():
            with suppress(OSError):
                if (status := path.lstat()).st_uid:
                    return cls(status.st_uid, status.st_gid)
        return None

    @classmethod
    def of_volume(cls, directory: Path) -> "Owner | None":
        files = (directory / name for name in ("volume.json", "map.lmdb", "staging"))
        return cls.of(directory.resolve(), *files)

    def admit(self, path: Path, directory: Path, opened: int | None = None) -> None:
        """Refuse a file of the volume in `directory` that root must leave alone.

        The owner can change what a name leads to at any moment, but not what has been `opened`.
        """
        status = self._foreign(path, opened)
        if status and (reason := self._objection(path, directory, status)):
            raise self._refusal(path, reason)

    def borrows(self, path: Path, directory: Path, opened: int | None, *, named: bool) -> bool:
        """Whether a data or cache file must show the volume's id, which a path that is `named` by
        root need not. Refuses one whose id would prove nothing, since the owner can read it."""
        if not (status := self._foreign(path, opened)):
            return False
        if not (reason := self._objection(path, directory, status)):
            return stat.S_ISBLK(status.st_mode) and not named
        if _is_hard_link(status):
            raise self._refusal(path, reason)
        if self._may_only_read(status, path if opened is None else opened):
            raise self._refusal(
                path,
                "that user may read it but not write to it; give it to them with chown, or, on a "
                f"file system without owners such as exFAT, mount that with -o uid={self.user}",
            )
        return not named or _is_diverted(path, directory, status)

    def make_file(self, path: Path, directory: Path, *, named: bool) -> None:
        """An empty one, unless the name is taken. Only in the volume's `directory` or another of
        the owner's, unless the path is `named` by root and the owner had no say in it."""
        with paths.opened(path.parent, os.O_PATH | os.O_DIRECTORY) as parent:
            if os.path.lexists(path):
                return
            status = os.fstat(parent)
            is_theirs = status.st_uid == self.user or os.path.samestat(status, directory.stat())
            if not (is_theirs or (named and not _is_steered(path, directory))):
                raise self._refusal(path, "it would be made in someone else's directory")
            with suppress(OSError), paths.opened(".", os.O_TMPFILE | os.O_WRONLY, parent) as file:
                self._take(file)
                os.link(f"/proc/self/fd/{file}", path.name, dst_dir_fd=parent)
                return
            # Not every file system has files without names.
            temporary = f".{path.name}.new"
            with suppress(FileNotFoundError):
                os.unlink(temporary, dir_fd=parent)
            with paths.opened(temporary, os.O_CREAT | os.O_EXCL | os.O_WRONLY, parent) as file:
                self._take(file)
            os.rename(temporary, path.name, src_dir_fd=parent, dst_dir_fd=parent)

    def make_directory(self, path: Path) -> None:
        """With any parents that are missing."""
        if not path.parent.exists():
            self.make_directory(path.parent)
        # Keepers import this module, and have no memory to spare.
        import tempfile

        temporary = tempfile.mkdtemp(prefix=".nbdseq-", dir=path.parent)
        try:
            with paths.opened(temporary, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW) as directory:
                # Whoever may write to the parent could have put another in its place.
                if not os.listdir(directory):
                    self._take(directory)
            os.rename(temporary, path)
        except OSError:
            os.rmdir(temporary)
            raise

    def give(self, path: Path) -> None:
        """A file or socket of root's, unless it has another name, which could be anywhere."""
        with suppress(FileNotFoundError), paths.opened(path, os.O_PATH | os.O_NOFOLLOW) as file:
            status = os.fstat(file)
            plain = stat.S_ISREG(status.st_mode) or stat.S_ISSOCK(status.st_mode)
            if plain and status.st_nlink == 1 and status.st_uid == 0:
                self._take(f"/proc/self/fd/{file}")

    def _foreign(self, path: Path, opened: int | None) -> os.stat_result | None:
        """None if the file is the owner's, or missing."""
        try:
            status = os.stat(path if opened is None else opened)
        except (FileNotFoundError, NotADirectoryError):
            if os.path.islink(path):
                raise self._refusal(path, "it is a link to a file that is missing") from None
            return None
        return None if status.st_uid == self.user else status

    def _objection(self, path: Path, directory: Path, status: os.stat_result) -> str | None:
        if _is_diverted(path, directory, status):
            return "a link leads from there to someone else's file"
        if stat.S_ISBLK(status.st_mode):
            return None
        if _is_hard_link(status):
            return "it is a hard link to someone else's file"
        # An earlier release, run by root, may have left it there.
        if same_file(Path(os.path.realpath(path)).parent, directory) or self._may_write(status):
            return None
        return "it is someone else's; give both to one user with chown"

    def _groups(self) -> list[int]:
        """Empty for a user without an account."""
        with suppress(KeyError):
            account = pwd.getpwuid(self.user)
            return os.getgrouplist(account.pw_name, account.pw_gid)
        return []

    def _may_write(self, status: os.stat_result) -> bool:
        wanted = 0o060 if status.st_gid in self._groups() else 0o006
        return status.st_mode & wanted == wanted

    def _may_only_read(self, status: os.stat_result, file: Path | int) -> bool:
        known = self._groups()
        groups, mask = known or [self.group], status.st_mode >> 3
        entries = [(_ACL_OWN_GROUP, mask, 0)]
        with suppress(OSError):
            entries = list(_ACL_ENTRY.iter_unpack(os.getxattr(file, "system.posix_acl_access")[4:]))
        own, shared = [], []
        for kind, rights, number in entries:
            group = {_ACL_OWN_GROUP: status.st_gid, _ACL_GROUP: number}.get(kind)
            if (kind, number) == (_ACL_USER, self.user):
                own.append(rights & mask & _READ_WRITE)
            elif group in groups:
                shared.append(rights & mask & _READ_WRITE)
        # `chown user` leaves a directory in root's group, which the user is hardly in.
        if not shared or not (known or self.group):
            return _READ in (own or [*shared, status.st_mode & _READ_WRITE])
        return _READ in (own or shared) and _READ_WRITE not in (own or shared)

    def _refusal(self, path: Path, reason: str) -> VolumeError:
        return VolumeError(f"root will not use {path} for a volume of user {self.user}: {reason}")

    def _take(self, file: int | str) -> None:
        try:
            os.chown(file, self.user, self.group)
        except OSError as error:
            if error.errno not in _CANNOT_CHANGE:
                raise


def _is_hard_link(status: os.stat_result) -> bool:
    return status.st_nlink > 1 and stat.S_ISREG(status.st_mode)


def _is_diverted(path: Path, directory: Path, status: os.stat_result) -> bool:
    real = Path(os.path.realpath(path))
    return not os.path.samestat(status, real.lstat()) or _is_steered(path, directory)


def _is_steered(path: Path, directory: Path) -> bool:
    """Whether the way has a link that a user may have put there. Root itself has named the
    volume's directory, so links on the way to that do not count."""
    named = set(paths.names_on_the_way(directory))
    for name in set(paths.names_on_the_way(path)) - named:
        if os.path.islink(name) and (
            name.lstat().st_uid or name.parent.stat().st_uid or same_file(name.parent, directory)
        ):
            return True
    return False
