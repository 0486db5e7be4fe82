"""Debian's kernels for the guest in `debian`, with udev and nbd-client.

They are downloaded with apt and unpacked once, under the user's cache directory.
`python -m tests.rigs.kernels` does that ahead of time.
"""

import lzma
import re
import shutil

from tests.rigs import guest
from tests.rigs.commands import RigError, run

#: For each, the first package that apt has. In 6.12.117, as in Raspberry Pi's kernel, a write to a
#: queue's io_timeout waits for every request. Later ones of Debian's do not.
KERNELS = {
    "6.1": ("linux-image-amd64",),
    "6.12": ("linux-image-6.12.117+deb12-amd64", "linux-image-6.12-amd64", "linux-image-amd64"),
}
SHARES = ("usr", "python", "site")

_BOOT_MODULES = ("virtio_pci", "virtio_blk", "virtio_console", "9pnet_virtio", "9p", "overlay")
_BOOT_MODULES += ("crc32c_generic", "ext4")
_LATER_MODULES = ("nbd", "xfs", "btrfs", "autofs4")
_INIT = f"""#!/bin/busybox sh
/bin/busybox --install -s /bin
mount -t devtmpfs devtmpfs /dev
for module in $(cat /modules/order); do insmod /modules/$module; done
mount -t ext4 -o noatime /dev/vda /root
for name in {" ".join(SHARES)}; do
    mount -t 9p -o ro,trans=virtio,cache=loose,msize=512000 $name /root/opt/$name
done
mount -t overlay -o lowerdir=/root/opt/extra:/root/opt/usr overlay /root/usr
exec switch_root /root /usr/lib/systemd/systemd
"""


def boot_files(series):
    """The directory with `kernel`, `initramfs`, and in `extra` what to lay over /usr."""
    return guest.cached(f"linux-{series}", [__file__], lambda scratch: _build(scratch, series))


def _package(series):
    for name in KERNELS[series]:
        depends = run("apt-cache", "depends", name, status=None).stdout
        if found := re.search(rf"linux-image-{re.escape(series)}\.\S+", depends):
            return found[0]
    raise RigError(f"apt knows no Linux {series}: run apt-get update")


def _keep_modules(directory, names):
    """With those that they depend on, and unpacked. The others would slow depmod down."""
    files = {
        path.name.partition(".")[0].replace("-", "_"): path for path in directory.rglob("*.ko*")
    }
    wanted = list(names)
    while wanted:
        if path := files.pop(wanted.pop().replace("-", "_"), None):
            if path.suffix == ".xz":
                packed, path = path, path.with_suffix("")
                path.write_bytes(lzma.decompress(packed.read_bytes()))
                packed.unlink()
            for field in ("depends", "softdep"):
                wanted += re.findall(r"[\w-]+", run("modinfo", "-F", field, path).stdout)
    for path in files.values():
        path.unlink()


def _build(scratch, series):
    packages, root, built = scratch / "packages", scratch / "root", scratch / "built"
    run("apt-get", "download", _package(series), "nbd-client", "udev", cwd=scratch)
    for package in scratch.glob("*.deb"):
        run("dpkg", "-x", package, packages)
    for directory in (*(root / name for name in ("bin", "dev", "modules", "root")), built):
        directory.mkdir(parents=True)
    [kernel] = packages.glob("boot/vmlinuz-*")
    version = kernel.name.removeprefix("vmlinuz-")
    shutil.copy(kernel, built / "kernel")

    (extra := built / "extra").mkdir()
    [modules] = packages.glob(f"**/modules/{version}")
    _keep_modules(modules, _BOOT_MODULES + _LATER_MODULES)
    for name in ("usr/.", "bin", "sbin", "lib"):
        if (source := packages / name).is_dir() and not source.is_symlink():
            run("cp", "-a", f"{packages}/{name}", extra)
    guest.copy_modules(extra, version, _BOOT_MODULES, root)
    guest.finish_initramfs(root, _INIT, built / "initramfs")
    return built


if __name__ == "__main__":
    print(*map(boot_files, KERNELS), sep="\n")
