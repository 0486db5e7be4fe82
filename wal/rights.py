"""LMDB opens its two files by name, follows links, and overwrites whatever it takes for the lock.

In another user's directory those names can change between any look at them and the opening. So
root lends LMDB no more rights than that user has.
"""

import ctypes
import os
import stat
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

_libc = ctypes.CDLL(None)


@contextmanager
def as_its_owner(path: Path) -> Iterator[Path]:
    """Yields the name to open. It binds only this thread, and only in what it does to files."""
    with ExitStack() as undo:
        if os.geteuid() == 0:
            directory = os.open(path.parent, os.O_PATH | os.O_DIRECTORY)
            undo.callback(os.close, directory)
            # The user need not be able to reach the directory from above.
            owner, through = os.fstat(directory), Path(f"/proc/self/fd/{directory}", path.name)
            if (
                owner.st_uid
                and through.parent.exists()
                and not _is_left_over(through, owner.st_uid)
            ):
                undo.callback(_libc.setfsgid, _libc.setfsgid(owner.st_gid))
                undo.callback(_libc.setfsuid, _libc.setfsuid(owner.st_uid))
                path = through
        yield path


def _is_left_over(path: Path, user: int) -> bool:
    """Whether one of the two is a plain file that someone else has made there."""
    for file in path, path.with_name(f"{path.name}-lock"):
        with suppress(FileNotFoundError):
            status = file.lstat()
            if stat.S_ISREG(status.st_mode) and status.st_nlink == 1 and status.st_uid != user:
                return True
    return False
