"""A QEMU guest that runs nbdseq itself, under systemd and udev, on Debian's kernel with nbd.ko.

It sees this machine's /usr and Python read-only, has a disk of its own that lasts over a reboot,
and has no network. The checkout is installed at /opt/nbdseq, as the manual has it, and its `deploy`
is in /root. `kernels` has the choice of kernels.

    with Debian(directory, kernel="6.12", memory_mib=512) as machine:
        machine.write("/etc/nbdseq/data.env", "NBDSEQ_SIZE=100M")
        machine.run("systemctl enable --now nbdseq-mount@data")
        machine.reboot()
"""

import compileall
import json
import shlex
import shutil
import socket
import subprocess
import sys
import sysconfig
from pathlib import Path

from tests.rigs import guest, kernels
from tests.rigs.commands import RigError, end, run, words

HOST_PROGRAMS = (*guest.HOST_PROGRAMS, *guest.GUEST_PROGRAMS, "modinfo", "systemctl", "sfdisk")
CHECKOUT = Path(__file__).parents[2]

_PYTHON = f"python{sysconfig.get_python_version()}"
#: Debian's own build is optimised, and one that a user has compiled seldom is.
_PREFIX = "/usr" if Path("/usr/bin", _PYTHON).exists() else sys.base_prefix
_SHARED = dict(zip(kernels.SHARES, ("/usr", _PREFIX, sysconfig.get_path("purelib")), strict=True))
#: On the host's clock, for a guest that hangs. A script's own limit is on the guest's.
_SILENCE_SECONDS = 1800
AGENT = """
import glob, json, subprocess, tempfile
with open(glob.glob("/dev/vport*")[0], "r+b", buffering=0) as port:
    def send(value):
        data = json.dumps(value).encode() + b"\\n"
        while data:
            data = data[port.write(data):]
    send("up")
    while line := port.readline():
        with tempfile.TemporaryFile("w+", errors="replace", dir="/run") as output:
            script, seconds = json.loads(line)
            command = ["bash", "-euo", "pipefail", "-c", script]
            try:
                status = subprocess.call(command, stdout=output, stderr=output, timeout=seconds)
            except subprocess.TimeoutExpired:
                status = "late"
            output.seek(0)
            send([status, output.read()])
"""
_FILES = {
    "etc/passwd": "root:x:0:0::/root:/bin/sh\nnbdseq:x:900:900::/:/usr/sbin/nologin\n",
    "etc/group": "root:x:0:\ndisk:x:6:\nnbdseq:x:900:\n",
    "etc/machine-id": "0" * 31 + "1\n",
    "etc/fstab": "",
    "opt/agent.py": AGENT,
    # As a login's session is, it is ended at shutdown with everything that it has started.
    "etc/systemd/system/agent.service": (
        "[Unit]\nAfter=remote-fs.target\n[Service]\nWorkingDirectory=/root\n"
        "Environment=PATH=/opt/nbdseq/bin:/usr/sbin:/usr/bin\n"
        "ExecStart=/opt/nbdseq/bin/python -S /opt/agent.py\n"
    ),
    "opt/nbdseq/pyvenv.cfg": "home = /opt/python/bin\ninclude-system-site-packages = false\n",
    f"opt/nbdseq/lib/{_PYTHON}/site-packages/site.pth": "/opt/site\n",
    # Not by the function's name, which differs between releases.
    "opt/nbdseq/bin/nbdseq": (
        "#!/opt/nbdseq/bin/python\nimport runpy\nrunpy.run_module('nbdseq', run_name='__main__')\n"
    ),
}
_LINKS = {
    **{name: f"usr/{name}" for name in ("bin", "sbin", "lib", "lib64")},
    "etc/mtab": "/proc/self/mounts",
    "etc/os-release": "/usr/lib/os-release",
    "etc/systemd/system/multi-user.target.wants/agent.service": "../agent.service",
    "etc/systemd/system/multi-user.target.wants/remote-fs.target": (
        "/usr/lib/systemd/system/remote-fs.target"
    ),
    "opt/nbdseq/bin/python": f"/opt/python/bin/{_PYTHON}",
}
#: Slow under emulation, and beside the point.
_MASKED = (
    *("getty.target", "timers.target", "systemd-logind.service", "dbus.service", "dbus.socket"),
    *("systemd-sysusers.service", "systemd-tmpfiles-setup.service", "systemd-firstboot.service"),
    *("ldconfig.service", "systemd-udev-trigger.service", "systemd-journal-flush.service"),
    *("systemd-binfmt.service", "proc-sys-fs-binfmt_misc.automount", "systemd-sysctl.service"),
    *("dev-hugepages.mount", "dev-mqueue.mount", "sys-kernel-debug.mount"),
    *("sys-kernel-tracing.mount", "systemd-random-seed.service", "systemd-update-utmp.service"),
    *("systemd-tmpfiles-setup-dev.service", "systemd-journal-catalog-update.service"),
    *("systemd-update-done.service", "systemd-update-utmp-runlevel.service"),
    *("modprobe@drm.service", "modprobe@efi_pstore.service", "modprobe@configfs.service"),
    *("modprobe@dm_mod.service", "modprobe@fuse.service", "modprobe@loop.service"),
    *("sys-fs-fuse-connections.mount", "sys-kernel-config.mount", "kmod-static-nodes.service"),
)


def _install(tree, site):
    for package in ("nbdseq", "ftl", "wal"):
        shutil.copytree(tree / package, site / package)
    compileall.compile_dir(site, quiet=1)


def _make_disk(root, image, extra, others):
    for name, text in _FILES.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    masks = {f"etc/systemd/system/{unit}": "/dev/null" for unit in _MASKED}
    for name, target in (_LINKS | masks).items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).symlink_to(target)
    for name in ("dev", "proc", "sys", "run", "tmp", "usr", "mnt", "root", "var/tmp", "var/lib"):
        (root / name).mkdir(parents=True)
    for name in _SHARED:
        (root / "opt" / name).mkdir()
    (root / "opt/nbdseq/bin/nbdseq").chmod(0o755)
    shutil.copytree(extra, root / "opt/extra", symlinks=True)
    # Ahead of Debian's library of the same name.
    (libraries := root / "opt/extra/lib/x86_64-linux-gnu").mkdir(exist_ok=True)
    for library in Path(_PREFIX, "lib").glob("libpython*.so.*"):
        (libraries / library.name).symlink_to(f"/opt/python/lib/{library.name}")
    shutil.copy("/etc/mke2fs.conf", root / "etc")
    shutil.copy(CHECKOUT / "tests/rigs/churn.py", root / "root")
    shutil.copytree(CHECKOUT / "deploy", root / "root/deploy")
    _install(CHECKOUT, root / f"opt/nbdseq/lib/{_PYTHON}/site-packages")
    for name, tree in others.items():
        shutil.copytree(tree / "deploy", root / "root" / name / "deploy")
        _install(tree, root / "root" / name)
    run("mkfs.ext4", "-q", "-Elazy_itable_init=0", "-d", root, image, "6G")


class Debian:
    """Runs inside a `with` block."""

    def __init__(self, directory, kernel="6.12", memory_mib=1536, others=None):
        """Each source tree in `others` is put in /root, under its name."""
        self._directory, self._kernel, self._memory_mib = directory, kernel, memory_mib
        self._others = others or {}
        self._process = None

    def __enter__(self):
        self._files = kernels.boot_files(self._kernel)
        self._make_disk(self._directory / "disk")
        try:
            self._boot()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        if self._process:
            end(self._process)
            self._hang_up()
        (self._directory / "disk").unlink()

    def run(self, script, status=0, timeout=200):
        """Run bash commands as root, require `status` (None: any), and return their output."""
        self._send(script, timeout)
        actual, output = self._receive()
        if status not in (None, actual):
            raise RigError(f"{script}\nexited {actual}\n{output}\n{self.console()[-3000:]}")
        return output

    def write(self, path, text):
        """Durably, or a power cut would leave it empty."""
        path, text = shlex.quote(path), shlex.quote(text)
        self.run(f"printf %s {text} | install -D -m 644 /dev/stdin {path}; sync {path}")

    def reboot(self):
        """Returns what the console showed until the machine was down."""
        self._send("systemctl --no-block reboot", 200)
        try:
            self._process.wait(_SILENCE_SECONDS)
        except subprocess.TimeoutExpired:
            raise RigError(f"the guest did not go down:\n{self.console()[-6000:]}") from None
        console = self.console()
        self._hang_up()
        self._boot()
        return console

    def cut_power(self, meanwhile=lambda: None):
        self._process.kill()
        self._process.wait()
        self._hang_up()
        meanwhile()
        self._boot()

    def console(self):
        return (self._directory / "console").read_text(errors="replace")

    def _make_disk(self, image):
        _make_disk(self._directory / "root", image, self._files / "extra", self._others)

    def _shares(self):
        return {name: f"path={path},readonly=on" for name, path in _SHARED.items()}

    def _hang_up(self):
        self._replies.close()
        self._port.close()

    def _send(self, script, seconds):
        self._port.sendall(json.dumps([script, seconds]).encode() + b"\n")

    def _receive(self):
        try:
            return json.loads(self._replies.readline())
        except (TimeoutError, ValueError):
            raise RigError(f"the guest does not answer:\n{self.console()[-6000:]}") from None

    def _boot(self):
        self._port, theirs = socket.socketpair()
        self._replies = self._port.makefile("rb")
        options = "console=ttyS0 loglevel=5 panic=-1 mitigations=off cryptomgr.notests"
        options += " no_timer_check systemd.show_status=1 systemd.log_color=0 printk.devkmsg=on"
        # At the same addresses, each start of Python reuses the code that QEMU has translated.
        options += " norandmaps init_on_alloc=0 audit=0 apparmor=0 nowatchdog"
        command = [
            # A second emulated processor costs more than it brings.
            *("qemu-system-x86_64", "-accel", "tcg", "-cpu", "Nehalem", "-m", self._memory_mib),
            # While it is busy, its clock counts instructions, so time-outs ignore the host's load.
            *("-icount", "shift=1"),
            *("-nodefaults", "-no-reboot", "-display", "none"),
            *("-serial", f"file:{self._directory / 'console'}"),
            *("-kernel", self._files / "kernel", "-initrd", self._files / "initramfs"),
            *("-append", options),
            *("-drive", f"file={self._directory / 'disk'},format=raw,if=none,id=disk,cache=unsafe"),
            *("-device", "virtio-blk-pci,drive=disk", "-device", "virtio-serial-pci"),
            *("-chardev", f"socket,id=agent,fd={theirs.fileno()}"),
            *("-device", "virtserialport,chardev=agent"),
        ]
        for name, place in self._shares().items():
            share = f"local,{place},mount_tag={name},security_model=none"
            command += ["-virtfs", f"{share},multidevs=remap"]
        with theirs:
            self._process = subprocess.Popen(
                words(command), stdin=subprocess.DEVNULL, pass_fds=[theirs.fileno()]
            )
        self._port.settimeout(_SILENCE_SECONDS)
        self._receive()
