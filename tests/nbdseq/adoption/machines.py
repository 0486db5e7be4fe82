"""A machine for moves: a card that can lose power, and a stand-in for systemd. All need root."""

import os
import stat
import struct
import zlib
from contextlib import nullcontext
from pathlib import Path

from ftl.core.errors import VolumeError
from nbdseq.adoption import boot, record, units, volumes
from nbdseq.adoption.moves import Mover, Request
from nbdseq.host import mounts
from tests.rigs.commands import run

SIZE_BYTES = 40 << 20


def acl(user):
    entries = (1, 7, -1), (2, 5, user), (4, 5, -1), (16, 5, -1), (32, 0, -1)
    return struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)


def populate(folder):
    """With one of everything."""
    (deep := folder / "base" / os.fsdecode(b"a \xff\n$%")).mkdir(parents=True)
    (deep / "rows").write_bytes(os.urandom(70_000))
    os.link(deep / "rows", folder / "again")
    with (folder / "sparse").open("wb") as file:
        file.seek(200 << 20)
        file.write(b"end")
    (folder / "link").symlink_to("nowhere")
    os.lchown(folder / "link", 7, 8)
    os.mkfifo(folder / "fifo")
    os.mknod(folder / "socket", stat.S_IFSOCK | 0o600)
    os.mknod(folder / "null", stat.S_IFCHR | 0o600, os.makedev(1, 3))
    os.chown(deep / "rows", 123, 456)
    (deep / "rows").chmod(0o4750)
    os.utime(deep / "rows", ns=(1, 1_234_567_890_123_456_789))
    os.chown(folder, 123, 456)
    folder.chmod(0o2750)
    for path in folder, folder / "sparse":
        os.setxattr(path, "user.note", b"\0kept")
        os.setxattr(path, "system.posix_acl_access", acl(77))
    os.setxattr(folder, "system.posix_acl_default", acl(78))


def contents(folder):
    """So that the product's own comparison is not the judge."""
    found = {}
    for path in folder, *folder.rglob("*"):
        status = path.lstat()
        facts = [status.st_mode, status.st_uid, status.st_gid, status.st_mtime_ns, status.st_rdev]
        names = os.listxattr(path, follow_symlinks=False)
        facts.append({name: os.getxattr(path, name) for name in names if "SGI_" not in name})
        if path.is_symlink():
            facts.append(path.readlink())
        elif path.is_file():
            with path.open("rb") as file:
                file.seek(max(0, status.st_size - 100_000))
                facts += status.st_size, status.st_nlink, status.st_blocks < 1000
                facts.append(zlib.crc32(file.read()))
        found[path.relative_to(folder)] = facts
    return found


class Machine:
    def __init__(self, card, run_path, patch):
        self.card, self.said, self._run, self._patch = card, [], run_path, patch
        self.folder = card / "srv" / "my data"
        self.volume = card / "volumes" / "my-data"
        self.folder.mkdir(parents=True)
        (card / "units").mkdir()
        patch.setattr(record, "RECORDS", card / "records")
        patch.setattr(record, "RUN", run_path)
        patch.setattr(volumes, "VOLUMES", card / "volumes")
        patch.setattr(units, "UNITS", card / "units")
        patch.setattr(units, "refuse_unable", lambda: None)
        patch.setattr(units, "_systemctl", self._systemctl)
        self._mover = Mover(lambda _: nullcontext(lambda *_: None), *[self.said.append] * 2)

    def use_folders_as_volumes(self):
        """A real one takes a second to mount."""

        def create(volume, *_):
            (volume / "files" / "lost+found").mkdir(parents=True)

        def mount(volume, point):
            point.mkdir(exist_ok=True)
            if not (volume / "files").exists():
                raise VolumeError("there is no volume")
            if not mounts.at(str(point)):
                run("mount", "--bind", volume / "files", point)

        def unmount(_, point):
            if mounts.at(str(point)):
                run("umount", point)

        for function in create, mount, unmount:
            self._patch.setattr(volumes, function.__name__, function)
        for name in "refuse_unable", "mount_afresh", "set_routine", "is_worth_keeping":
            self._patch.setattr(volumes, name, lambda *_: False)

    def adopt(self, folder=None, size_bytes=SIZE_BYTES, **more):
        return self._mover.adopt(Request(folder or self.folder, size_bytes, **more))

    def release(self):
        return self._mover.release(self.folder)

    def boot(self):
        for link in (self.card / "units").glob("multi-user.target.wants/*"):
            self._systemctl("start", link.name)

    def drop_mounts(self):
        for adoption in record.every():
            for point in adoption.folder, adoption.staging:
                volumes.unmount(Path(adoption.volume), Path(point))

    def mounted_points(self):
        inside = (f"{self.card}/", f"{self._run}/")
        return [each.point for each in mounts.table() if each.point.startswith(inside)]

    def leftovers(self):
        places = "records/*", "volumes/*", "units/**/*nbdseq*", "srv/.*"
        return [path for place in places for path in self.card.glob(place)] + self.mounted_points()

    def _systemctl(self, verb, *words):
        name = words[0].partition("@")[2].removesuffix(".service") if words else ""
        if verb == "start":
            if adoption := boot.prepare(name):
                volumes.mount(Path(adoption.volume), Path(adoption.folder))
        elif verb == "stop" and (adoption := record.load(name)):
            volumes.unmount(Path(adoption.volume), Path(adoption.folder))
        return ""
