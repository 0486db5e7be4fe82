"""A guest with a stock Debian on its one disk, and no nbdseq until a test installs the package.

Unlike that of `debian`, it has its own /usr, dpkg and Python. It has no compiler and no network.
A folder of this machine is on /mnt/nas, where it outlives the disk as a network share would.
"""

import shutil

from tests.rigs import arm, debian, guest
from tests.rigs.commands import run

HOST_PROGRAMS = (*debian.HOST_PROGRAMS, "mmdebstrap")
#: With their versions of Python.
SUITES = {"bookworm": "3.11", "trixie": "3.13"}

_PACKAGES = "systemd,systemd-sysv,udev,kmod,e2fsprogs,python3"
_FILES = {
    "etc/fstab": "nas /mnt/nas 9p trans=virtio,msize=512000 0 0\n",
    "etc/machine-id": "0" * 31 + "1\n",
    "opt/agent.py": debian.AGENT,
    "etc/systemd/system/agent.service": (
        "[Unit]\nAfter=remote-fs.target\n[Service]\nWorkingDirectory=/root\n"
        "ExecStart=/usr/bin/python3 -S /opt/agent.py\n[Install]\nWantedBy=multi-user.target\n"
    ),
}
#: Nobody logs in, apt has no network, and the kernel has few of its modules.
_MASKED = ("getty.target", "apt-daily.timer", "apt-daily-upgrade.timer")
_MASKED += ("systemd-binfmt.service", "proc-sys-fs-binfmt_misc.automount")


def _system(suite):
    def build(scratch):
        choice = "--variant=apt", f"--include={_PACKAGES}"
        mirror = arm.debian_source()[1]
        run("mmdebstrap", "--quiet", *choice, suite, scratch / "root", mirror, timeout=1800)
        return scratch / "root"

    return guest.cached(suite, [__file__], build)


class Stock(debian.Debian):
    def __init__(self, directory, suite, memory_mib):
        super().__init__(directory, memory_mib=memory_mib)
        self._suite, self.nas = suite, directory / "nas"
        self.nas.mkdir()

    def replace_disk(self):
        """Without warning the power goes, and the machine comes back with a new installation."""
        self.cut_power(meanwhile=lambda: self._make_disk(self._directory / "disk"))

    def _make_disk(self, image):
        run("cp", "-a", _system(self._suite), root := self._directory / "root")
        shutil.copytree(self._files / "extra/lib/modules", root / "usr/lib/modules")
        for name, text in _FILES.items():
            (root / name).write_text(text)
        (root / "mnt/nas").mkdir()
        run("systemctl", "--root", root, "enable", "agent.service")
        run("systemctl", "--root", root, "mask", *_MASKED)
        image.unlink(missing_ok=True)
        run("mkfs.ext4", "-q", "-Elazy_itable_init=0", "-d", root, image, "6G")
        shutil.rmtree(root)

    def _shares(self):
        """The initramfs asks for those of `debian` in vain, and so leaves /usr alone."""
        return {"nas": f"path={self.nas}"}
