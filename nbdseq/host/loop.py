"""The device where Linux has no NBD driver: a loop device over the file that nbdfuse shows.

That file cannot grow, so it is as long as any volume can be, and the loop device has a limit.
"""

import fcntl
import os
import socket
import struct
import subprocess
from pathlib import Path

from ftl.core.errors import VolumeError
from nbdseq.host import programs
from nbdseq.host.line import Report

COST = (
    "this kernel has no nbd driver, so the device is a loop device over nbdfuse. "
    "That is slower, and it fails if the server stops or is killed"
)
_START_SECONDS = 60
_FILE_NAME = "disk"
_LOOP_SET_STATUS64, _LOOP_GET_STATUS64 = 0x4C04, 0x4C05
#: The length of `struct loop_info64`, and the place of its `lo_sizelimit`.
_STATUS_BYTES, _LIMIT_AT = 232, 32


class LoopDevice:
    def __init__(self, path: str, fuse: Path) -> None:
        self.path = path
        self._fuse = fuse

    @classmethod
    def connect(cls, link: socket.socket, report: Report, fuse: Path) -> "LoopDevice":
        read_only = report.read_only
        file, ready = fuse / _FILE_NAME, fuse.with_name("nbdfuse.pid")
        fuse.mkdir()
        command = [find_nbdfuse(), "--pidfile", str(ready), *["--readonly"] * read_only, str(file)]
        process = subprocess.Popen([*command, "--fd", str(link.fileno())], pass_fds=[link.fileno()])
        try:
            programs.wait_until(
                lambda: ready.exists() or process.poll() is not None, _START_SECONDS
            )
            if not (ready.exists() and file.exists()):
                raise VolumeError("this kernel has no nbd driver, and nbdfuse did not start")
            options = ["--direct-io=on", "--sector-size", report.sector_bytes, *["-r"] * read_only]
            options += ["--sizelimit", report.size_bytes, "--partscan"]
            return cls(programs.run("losetup", "--find", "--show", *options, file).strip(), fuse)
        except BaseException:
            _unmount(fuse)
            process.kill()
            process.wait()
            raise

    def is_ours(self) -> bool:
        try:
            backing = Path("/sys/block", Path(self.path).name, "loop/backing_file").read_bytes()
        except OSError:
            return False
        return os.fsdecode(backing).rstrip("\n") == str(self._fuse / _FILE_NAME)

    def resize(self, size_bytes: int) -> None:
        with open(self.path, "rb", buffering=0) as device:
            fcntl.ioctl(device, _LOOP_GET_STATUS64, status := bytearray(_STATUS_BYTES))
            struct.pack_into("=Q", status, _LIMIT_AT, size_bytes)
            fcntl.ioctl(device, _LOOP_SET_STATUS64, status)

    def disconnect(self) -> None:
        """What is still open goes when it is closed, and nbdfuse ends with it."""
        if self.is_ours():
            programs.run("losetup", "--detach", self.path)
            # udev may be looking at it.
            programs.wait_until(lambda: not self.is_ours(), 2)
        _unmount(self._fuse)


def find_nbdfuse() -> str:
    if path := programs.find("nbdfuse"):
        return path
    raise VolumeError(
        "this kernel has no nbd driver; install its nbd module, or nbdfuse (libnbd-bin and fuse3)"
    )


def _unmount(fuse: Path) -> None:
    programs.attempt("umount", "--lazy", "--no-canonicalize", fuse)
