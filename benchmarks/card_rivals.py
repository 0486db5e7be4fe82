"""Recording what each file system sends to its disk under a workload. Needs root."""

import os
import shlex
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from benchmarks import card_workloads
from benchmarks.card_recording import recording_disk
from tests.rigs import guest
from tests.rigs.commands import RigError, end, run, words
from tests.rigs.disks import MKFS, attached, mounted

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

_MODULES = ("virtio_pci", "virtio_blk", "9pnet_virtio", "9p", "crc32_generic", "f2fs")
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
PATH=/usr/sbin:/usr/bin /bin/chroot /root /bin/sh -e /job/script
poweroff -f
"""


@contextmanager
def in_order(disk, scratch):
    """The disk as a block device that keeps its writes in order, as a card's queue does."""
    with attached(disk.uri, scratch) as device:
        export = run("losetup", "--noheadings", "--output=BACK-FILE", device).stdout.strip()
        with mounted("fusectl", scratch / "connections", "-t", "fusectl") as connections:
            (connections / str(os.minor(os.stat(export).st_dev)) / "max_background").write_text("1")
        yield device


def _mark_steps(command, disk, steps):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    marks, said = 0, []
    with subprocess.Popen(words(command), text=True, errors="replace", **pipes) as process:
        try:
            for line in process.stdout:
                if card_workloads.STEP in line:
                    disk.mark()
                    marks += 1
                    print(file=process.stdin, flush=True)
                elif line.strip():
                    said.append(line)
        finally:
            end(process)
    if marks != steps + 1:
        raise RigError(f"the workload ended after {marks} of {steps + 1} marks:\n{''.join(said)}")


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


def _guest_command(system, disk, name, files, warm_up, scratch):
    """QEMU, with this machine's programs shared read-only."""
    python = Path(sys.executable).resolve()
    (job := scratch / "job").mkdir()
    shares = {"/usr": "/usr", "/files": files}
    if not Path(sys.base_prefix).is_relative_to("/usr"):
        shares[sys.base_prefix] = sys.base_prefix
    mounts = [("share", f"s{index}", f"/root{point}") for index, point in enumerate(shares)]
    script = [
        ("export", f"LD_LIBRARY_PATH={sys.base_prefix}/lib"),
        (*system.mkfs, "/dev/vda"),
        ("mount", "-t", "f2fs", "-o", system.mount_options, "/dev/vda", "/mnt"),
        (python, "-IS", "/job/workloads.py", name, "/files", "/mnt", warm_up, "guest"),
    ]
    for file, lines in (("shares", mounts), ("script", script)):
        (job / file).write_text("".join(f"{shlex.join(words(line))}\n" for line in lines))
    shutil.copy(card_workloads.__file__, job / "workloads.py")
    boot = guest.cached("f2fs", [__file__], _build_guest)
    tags = {"job": job} | {f"s{index}": path for index, path in enumerate(shares.values())}
    command = [
        "qemu-system-x86_64",
        *("-accel", "tcg", "-cpu", "Nehalem", "-m", "1024", "-nodefaults", "-no-reboot"),
        *("-display", "none", "-serial", "stdio"),
        *("-kernel", boot / "kernel", "-initrd", boot / "initramfs"),
        *("-append", "console=ttyS0 quiet panic=-1 mitigations=off cryptomgr.notests no_timer_check"),
        *("-drive", f"if=virtio,format=raw,discard=unmap,file=nbd:unix:{disk.socket}"),
    ]
    for tag, path in tags.items():
        share = f"local,path={path},mount_tag={tag},security_model=none,readonly=on,multidevs=remap"
        command += ["-virtfs", share]
    return command


def record(system, name, files, warm_up, path, scratch, payloads=False):
    """Run the workload `name` on a copy of the directory `files`."""
    steps = warm_up + card_workloads.WORKLOADS[name].count
    with recording_disk(path, system.size_bytes, scratch, payloads) as disk:
        if system.in_guest:
            _mark_steps(_guest_command(system, disk, name, files, warm_up, scratch), disk, steps)
            return
        with in_order(disk, scratch) as device:
            run(*system.mkfs, device)
            with mounted(device, scratch / "mount", "-o", system.mount_options) as point:
                program = (sys.executable, "-I", card_workloads.__file__)
                _mark_steps((*program, name, files, point, warm_up, "host"), disk, steps)
