"""Loop devices, mounts, and disks that are small, slow or lose power. All need root."""

import errno
import json
import os
import socket
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.rigs.commands import RigError, background, run, wait_until
from tests.rigs.peers import nbdkit

MKFS = {
    # Lazy initialisation would go on writing in the background.
    "ext4": ("mkfs.ext4", "-qF", "-b4096", "-Elazy_itable_init=0,lazy_journal_init=0"),
    "xfs": ("mkfs.xfs", "-qf"),
    "btrfs": ("mkfs.btrfs", "-qf"),
}
FSCK = {
    "ext4": ("e2fsck", "-fn"),
    "xfs": ("xfs_repair", "-n"),
    "btrfs": ("btrfs", "check", "--check-data-csum"),
}


def sparse_file(path, size_bytes):
    with open(path, "ab") as file:
        file.truncate(size_bytes)
    return path


def _unmount(point):
    try:
        wait_until(lambda: run("umount", point, status=None).returncode == 0, "umount", 10)
    except RigError:
        run("umount", "--lazy", point, status=None)
        raise


def _mounted_here(point):
    # Unlike stat, this still answers when the file system has been shut down.
    return run("findmnt", "--mountpoint", point, status=None).returncode == 0


@contextmanager
def _released(point):
    try:
        yield point
    finally:
        if _mounted_here(point):
            _unmount(point)


@contextmanager
def loop_device(path, direct=False):
    device = run("losetup", "--find", "--show", f"--direct-io={'on' if direct else 'off'}", path)
    device = Path(device.stdout.strip())
    try:
        yield device
    finally:
        run("losetup", "--detach", device)


@contextmanager
def mounted(device, point, *options):
    point.mkdir(exist_ok=True)
    run("mount", *options, device, point)
    with _released(point):
        yield point


@contextmanager
def attached(uri, directory):
    """An NBD export as a block device of this kernel, through nbdfuse and a loop device."""
    with TemporaryDirectory(dir=directory) as scratch:
        point, pidfile = Path(scratch, "fuse"), Path(scratch, "pid")
        point.mkdir()
        with (
            background("nbdfuse", "--pidfile", pidfile, point / "disk", uri, ready=pidfile.exists),
            _released(point),
            loop_device(point / "disk", direct=True) as device,
        ):
            yield device


@contextmanager
def small_disk(directory, size_bytes, kind="ext4"):
    """A mounted, empty file system: "tmpfs", or one of `MKFS`."""
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(TemporaryDirectory(dir=directory)))
        if kind == "tmpfs":
            source = "tmpfs"
            options = ("-t", "tmpfs", "-o", f"size={size_bytes}")
        else:
            source = stack.enter_context(loop_device(sparse_file(scratch / "image", size_bytes)))
            options = ()
            run(*MKFS[kind], source)
        yield stack.enter_context(mounted(source, scratch / "mount", *options))


@contextmanager
def filled_up(point, name="ballast"):
    """Take every free byte of a file system until the block ends."""
    ballast = point / name
    try:
        with ballast.open("wb", buffering=0) as file:
            # Syncing returns space that was only reserved, which the next size then takes.
            for size_bytes in (1 << 20, 4096, 4096):
                try:
                    while True:
                        file.write(bytes(size_bytes))
                except OSError as error:
                    if error.errno != errno.ENOSPC:
                        raise
                os.fsync(file.fileno())
        yield
    finally:
        ballast.unlink()


class PowerSwitch:
    """A mounted XFS that forgets all unsynced data when it is shut down."""

    def __init__(self, device, path):
        self._device = device
        self.path = path

    def cut(self):
        run("xfs_io", "-x", "-c", "shutdown", self.path)

    def restore(self):
        """Call once every process with files open on it has been killed."""
        _unmount(self.path)
        run("mount", self._device, self.path)


@contextmanager
def power_switch(directory, size_bytes=1 << 30):
    with (
        TemporaryDirectory(dir=directory) as scratch,
        loop_device(sparse_file(Path(scratch, "image"), size_bytes)) as device,
    ):
        run(*MKFS["xfs"], device)
        with mounted(device, Path(scratch, "mount")) as point:
            yield PowerSwitch(device, point)


class SlowDisk:
    """A mounted ext4, at full speed except inside `throttled()`, so that setting up is quick."""

    def __init__(self, monitor, path):
        self._monitor = monitor
        self.path = path

    @contextmanager
    def throttled(self, iops=500, bytes_per_second=100_000_000):
        self._limit(iops, bytes_per_second)
        try:
            yield
        finally:
            self._limit(0, 0)

    def _limit(self, iops, bytes_per_second):
        limits = {"iops-total": iops, "bps-total": bytes_per_second}
        setting = {"path": "/objects/limits", "property": "limits", "value": limits}
        with socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(60)
            connection.connect(str(self._monitor))
            with connection.makefile("rw") as stream:
                stream.readline()
                for command, arguments in (("qmp_capabilities", {}), ("qom-set", setting)):
                    message = {"execute": command, "arguments": arguments}
                    print(json.dumps(message), file=stream, flush=True)
                    if "return" not in (answer := json.loads(stream.readline())):
                        raise RigError(f"qemu-storage-daemon answered {answer}")


def _one_request_at_a_time(export, scratch):
    # QEMU 7.2's FUSE export stores wrong bytes when several writes are in flight.
    with mounted("fusectl", scratch / "connections", "-t", "fusectl") as connections:
        (connections / str(os.minor(export.stat().st_dev)) / "max_background").write_text("1")


@contextmanager
def slow_disk(directory, size_bytes):
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(TemporaryDirectory(dir=directory)))
        monitor = Path(stack.enter_context(TemporaryDirectory(prefix="nbdseq-")), "monitor")
        sparse_file(scratch / "image", size_bytes)
        export = sparse_file(scratch / "export", 0)
        daemon = background(
            "qemu-storage-daemon",
            *("--pidfile", "pid"),
            *("--chardev", f"socket,id=monitor,path={monitor},server=on,wait=off"),
            *("--monitor", "chardev=monitor"),
            *("--object", "throttle-group,id=limits"),
            *("--blockdev", "file,node-name=raw,filename=image,discard=unmap"),
            *("--blockdev", "throttle,node-name=slow,throttle-group=limits,file=raw,discard=unmap"),
            *("--export", "fuse,id=export,node-name=slow,mountpoint=export,writable=on"),
            ready=(scratch / "pid").exists,
            cwd=scratch,
        )
        stack.enter_context(daemon)
        stack.enter_context(_released(export))
        _one_request_at_a_time(export, scratch)
        device = stack.enter_context(loop_device(export, direct=True))
        run(*MKFS["ext4"], device)
        yield SlowDisk(monitor, stack.enter_context(mounted(device, scratch / "mount")))


class GlitchingDisk:
    """A block device. Inside `failing()`, every read that misses the page cache gets EIO."""

    def __init__(self, flag, path):
        self._flag = flag
        self.path = path

    @contextmanager
    def failing(self):
        self._flag.touch()
        try:
            yield
        finally:
            self._flag.unlink()


@contextmanager
def glitching_disk(directory, size_bytes):
    with TemporaryDirectory(dir=directory) as scratch:
        image, flag = sparse_file(Path(scratch, "image"), size_bytes), Path(scratch, "failing")
        errors = ("error-pread-rate=100%", f"error-pread-file={flag}")
        with (
            nbdkit("--filter=error", "file", image, *errors) as peer,
            attached(peer.uri, scratch) as device,
        ):
            yield GlitchingDisk(flag, device)


@contextmanager
def worn_out_card(image, bad_offset, bad_bytes):
    """The image as a block device that takes no writes, and fails every read of one run."""
    end, rescued = bad_offset + bad_bytes, image.with_suffix(".map")
    rescued.write_text(f"0 + 1\n0 {bad_offset} +\n{end} {image.stat().st_size - end} +\n")
    with (
        nbdkit("--filter=ddrescue", "file", image, f"ddrescue-mapfile={rescued}") as server,
        attached(server.uri, image.parent) as device,
    ):
        yield device
