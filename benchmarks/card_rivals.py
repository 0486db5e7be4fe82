"""Recording what each file system sends to its disk under a workload. Needs root."""

import shlex
import shutil
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from benchmarks import card_workloads
from benchmarks.card_turns import require_punctual, side_by_side
from tests.rigs import guest
from tests.rigs.commands import RigError, background, run, words
from tests.rigs.disks import MKFS, mounted
from tests.rigs.recording import in_order, recording_disk

MIB = 1 << 20
CARD_BYTES = 768 * MIB
VOLUME_BYTES = 400 * MIB
#: What such a volume takes of the card.
_PARTITION_BYTES = 512 * MIB


class FileSystem(NamedTuple):
    title: str
    size_bytes: int
    mkfs: tuple[str, ...]
    mount_options: str
    #: Few kernels of build machines have F2FS.
    in_guest: bool = False


RIVALS = {
    # As `nbdseq mount` has it, because the volume is given these same requests.
    "ext4": FileSystem("ext4", VOLUME_BYTES, MKFS["ext4"], "noatime,discard"),
    "f2fs": FileSystem("F2FS", _PARTITION_BYTES, ("mkfs.f2fs", "-q"), "noatime", True),
    "f2fs-lfs": FileSystem(
        "F2FS lfs", _PARTITION_BYTES, ("mkfs.f2fs", "-q"), "noatime,mode=lfs", True
    ),
    # It keeps an extent whole until the last of it is overwritten, and so needs more room.
    "btrfs": FileSystem("btrfs zstd", CARD_BYTES, MKFS["btrfs"], "noatime,compress=zstd"),
}
UNDER_THE_VOLUME = "ext4"


class Recording(NamedTuple):
    """A mark ends its set-up, and then each step."""

    name: str
    rival: str
    warm_up: int
    count: int
    directory: Path

    @property
    def path(self):
        return self.directory / f"{self.name}.{self.rival}.{self.warm_up}+{self.count}"

    @property
    def workload(self):
        return card_workloads.WORKLOADS[self.name]

    @property
    def system(self):
        return RIVALS[self.rival]

    @property
    def planned_seconds(self):
        return self.count * self.workload.pause_seconds


_MODULES = (
    *("virtio_pci", "virtio_blk", "virtio_console"),
    *("9pnet_virtio", "9p", "crc32_generic", "f2fs"),
)
_INIT = """#!/bin/busybox sh
/bin/busybox --install -s /bin
for module in $(cat /modules/order); do insmod /modules/$module; done
share() { mkdir -p $2; mount -t 9p -o ro,trans=virtio,cache=loose,msize=512000 $1 $2; }
mount -t tmpfs -o mode=755 tmpfs /root
cd /root
mkdir -m 1777 dev etc mnt proc sys tmp
mount -t devtmpfs devtmpfs dev
mkdir dev/shm && mount -t tmpfs tmpfs dev/shm
mount -t proc proc proc
mount -t sysfs sysfs sys
for name in bin sbin lib lib64; do ln -s usr/$name $name; done
echo nobody:x:65534:65534::/:/bin/sh > etc/passwd
ln -s /proc/mounts etc/mtab
share job job
. job/shares
PATH=/usr/sbin:/usr/bin /bin/chroot /root /bin/sh /job/script
poweroff -f
"""
_KERNEL_OPTIONS = "console=ttyS0 quiet panic=-1 mitigations=off cryptomgr.notests no_timer_check"
_ENDED = "the job ended"


def _mark_steps(recording, disk, incoming, outgoing, pace):
    marks, said = 0, []
    for line in incoming:
        if _ENDED in line:
            break
        if card_workloads.STEP not in line:
            said.append(line)
            continue
        pace.sleep_until()
        if marks == recording.warm_up:
            pace.await_the_others()
            start = time.monotonic()
        disk.mark()
        marks += 1
        last = time.monotonic()
        print(file=outgoing, flush=True)
    if marks != recording.warm_up + recording.count + 1:
        raise RigError(f"{recording.path.name} ended after {marks} marks:\n{''.join(said)}")
    require_punctual(recording.path.name, last - start, recording.planned_seconds)


def _disk(recording, scratch):
    payloads = recording.rival == UNDER_THE_VOLUME
    return recording_disk(recording.path, recording.system.size_bytes, scratch, payloads)


def _record_on_host(recording, files, directory, pace):
    system = recording.system
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(TemporaryDirectory(dir=directory)))
        # PostgreSQL runs as another user.
        scratch.chmod(0o711)
        disk = stack.enter_context(_disk(recording, scratch))
        device = stack.enter_context(in_order(disk, scratch))
        run(*system.mkfs, device)
        point = stack.enter_context(mounted(device, scratch / "mount", "-o", system.mount_options))
        program = (sys.executable, "-I", card_workloads.__file__, recording.name)
        command = (*program, files / recording.name, point, recording.warm_up, recording.count)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        # Closing its input ends it in good order, with any database server that it started.
        with subprocess.Popen([*words(command), "host"], text=True, **pipes) as process:
            _mark_steps(recording, disk, process.stdout, process.stdin, pace)


def _build_guest(scratch):
    packages = guest.unpack_packages(scratch, "linux-image-amd64")
    root, built = scratch / "root", scratch / "built"
    for directory in (root / "bin", root / "modules", root / "root", built):
        directory.mkdir(parents=True)
    [kernel] = packages.glob("boot/vmlinuz-*")
    shutil.copy(kernel, built / "kernel")
    guest.copy_modules(packages, kernel.name.removeprefix("vmlinuz-"), _MODULES, root)
    guest.finish_initramfs(root, _INIT, built / "initramfs")
    return built


def _guest_script(recordings):
    """Each job has a disk, and a serial port for its input and output."""
    lines = [f"export LD_LIBRARY_PATH={shlex.quote(sys.base_prefix)}/lib"]
    program = (Path(sys.executable).resolve(), "-IS", "/job/workloads.py")
    for index, (name, rival, warm_up, count, _) in enumerate(recordings):
        device, point = f"/dev/vd{chr(ord('a') + index)}", f"/mnt/{index}"
        commands = (
            ("mkdir", point),
            (*RIVALS[rival].mkfs, device),
            ("mount", "-t", "f2fs", "-o", RIVALS[rival].mount_options, device, point),
            (*program, name, f"/files/{name}", point, warm_up, count, "guest"),
        )
        job = " && ".join(shlex.join(words(command)) for command in commands)
        lines.append(
            f"({job}; umount {point}; echo {_ENDED}) <>$(echo /dev/vport*p{index + 1}) >&0 2>&0 &"
        )
    return "\n".join((*lines, "wait\n"))


def _guest_command(recordings, disks, ports, files, scratch):
    """QEMU, with this machine's programs shared read-only."""
    (job := scratch / "job").mkdir()
    shares = {"/usr": "/usr", "/files": files}
    if not Path(sys.base_prefix).is_relative_to("/usr"):
        shares[sys.base_prefix] = sys.base_prefix
    mounts = (f"share s{index} /root{shlex.quote(point)}\n" for index, point in enumerate(shares))
    (job / "shares").write_text("".join(mounts))
    (job / "script").write_text(_guest_script(recordings))
    shutil.copy(card_workloads.__file__, job / "workloads.py")
    boot = guest.cached("f2fs", [__file__], _build_guest)
    command = [
        *("qemu-system-x86_64", "-accel", "tcg", "-cpu", "Nehalem", "-nodefaults", "-no-reboot"),
        *("-m", 640 + 384 * len(recordings), "-display", "none", "-serial", "stdio"),
        *("-kernel", boot / "kernel", "-initrd", boot / "initramfs", "-append", _KERNEL_OPTIONS),
        *("-device", "virtio-serial-pci"),
    ]
    for number, (disk, port) in enumerate(zip(disks, ports, strict=True), 1):
        command += ["-drive", f"if=virtio,format=raw,discard=unmap,file=nbd:unix:{disk.socket}"]
        command += ["-chardev", f"socket,id=port{number},fd={port.fileno()}"]
        command += ["-device", f"virtserialport,chardev=port{number},nr={number}"]
    tags = {"job": job} | {f"s{index}": path for index, path in enumerate(shares.values())}
    for tag, path in tags.items():
        share = f"local,path={path},mount_tag={tag},security_model=none,readonly=on,multidevs=remap"
        command += ["-virtfs", share]
    return command


def _record_in_guest(recording, disk, keeping, port, pace):
    with keeping, port.makefile("r", errors="replace") as incoming, port.makefile("w") as outgoing:
        _mark_steps(recording, disk, incoming, outgoing, pace)


@contextmanager
def _guest_jobs(recordings, files, directory):
    """One guest runs them all. A job that ends well keeps its recording, whatever the rest do."""
    if not recordings:
        yield []
        return
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(TemporaryDirectory(dir=directory)))
        disks, ports, jobs = [], [], []
        for recording in recordings:
            keeping = stack.enter_context(ExitStack())
            disks.append(keeping.enter_context(_disk(recording, scratch)))
            ours, theirs = map(stack.enter_context, socket.socketpair())
            ports.append(theirs)
            jobs.append(partial(_record_in_guest, recording, disks[-1], keeping, ours))
        command = _guest_command(recordings, disks, ports, files, scratch)
        descriptors = [port.fileno() for port in ports]
        stack.enter_context(background(*command, ready=lambda: True, pass_fds=descriptors))
        for port in ports:
            port.close()
        yield jobs


def record(recordings, files, directory):
    """Make these side by side. `files` has each workload's first files, under its name."""
    in_guest = [recording for recording in recordings if recording.system.in_guest]
    on_host = [recording for recording in recordings if not recording.system.in_guest]
    with _guest_jobs(in_guest, files, directory) as jobs:
        side_by_side(jobs + [partial(_record_on_host, each, files, directory) for each in on_host])
