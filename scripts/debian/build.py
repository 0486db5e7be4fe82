"""Build nbdseq's Debian packages, and print their paths."""

import argparse
import gzip
import hashlib
import os
import shutil
import subprocess
import time
from importlib import metadata
from pathlib import Path
from tempfile import TemporaryDirectory

import manuals
import wheels

HERE = Path(__file__).resolve().parent
CHECKOUT = HERE.parents[1]
#: A virtual environment of the system's Python. Units and keepers remember this path, so it must
#: be the same in every version. The scripts in `control` name it too.
HOME = "/usr/lib/nbdseq"
MACHINES = {"amd64": "x86_64", "arm64": "aarch64"}

_COMMAND = f"""\
#!{HOME}/bin/python
import sys

from nbdseq.__main__ import main

sys.exit(main())
"""
_USER = 'u nbdseq - "nbdseq volume server" - /usr/sbin/nologin\n'


def build(architecture: str, version: str, project: Path, scratch: Path, output: Path) -> Path:
    root = scratch / architecture
    home = root / HOME.lstrip("/")
    wheels.install(project, MACHINES[architecture], home / "site", scratch)
    for python in wheels.PYTHONS:
        _link(home / f"lib/python{python}/site-packages", "../../site")
    _write(home / "pyvenv.cfg", "home = /usr/bin\ninclude-system-site-packages = false\n")
    _link(home / "bin/python", "../../../bin/python3")
    _write(home / "bin/nbdseq", _COMMAND)
    (home / "bin/nbdseq").chmod(0o755)
    _link(root / "usr/bin/nbdseq", "../lib/nbdseq/bin/nbdseq")

    for unit in (CHECKOUT / "deploy/systemd").glob("*.service"):
        text = unit.read_text().replace("/opt/nbdseq/", f"{HOME}/")
        text = text.replace(" docs/", " /usr/share/doc/nbdseq/docs/")
        _write(root / "usr/lib/systemd/system" / unit.name, text)
    _write(root / "usr/lib/sysusers.d/nbdseq.conf", _USER)
    (root / "etc/nbdseq").mkdir(parents=True)
    _add_documents(root / "usr/share", home / "site")

    _add_control(root, architecture, version)
    package = output / f"nbdseq_{version}_{architecture}.deb"
    # xz would take minutes to pack, and longer to unpack on a small machine.
    options = "--root-owner-group", "-Zzstd", "-z9"
    subprocess.run(
        ["dpkg-deb", *options, "--build", root, scratch / package.name],
        check=True,
        stdout=subprocess.DEVNULL,
    )
    output.mkdir(parents=True, exist_ok=True)
    shutil.move(scratch / package.name, package)
    return package


def _add_documents(share: Path, site: Path) -> None:
    _write(share / "bash-completion/completions/nbdseq", manuals.completion("bash"))
    _write(share / "zsh/vendor-completions/_nbdseq", manuals.completion("zsh"))
    (share / "man/man1").mkdir(parents=True)
    (share / "man/man1/nbdseq.1.gz").write_bytes(gzip.compress(manuals.page().encode(), mtime=0))
    documents = share / "doc/nbdseq"
    _write(documents / "copyright", wheels.licences(site))
    for path in (
        CHECKOUT / "README.md",
        *(CHECKOUT / "docs").rglob("*"),
        *(CHECKOUT / "deploy/systemd").iterdir(),
    ):
        if path.is_file() and path.suffix != ".service":
            copy = documents / path.relative_to(CHECKOUT)
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, copy)


def _add_control(root: Path, architecture: str, version: str) -> None:
    files = sorted(path for path in root.rglob("*") if path.is_file() and not path.is_symlink())
    sums = (
        f"{hashlib.md5(path.read_bytes()).hexdigest()}  {path.relative_to(root)}\n"
        for path in files
    )
    _write(root / "DEBIAN/md5sums", "".join(sums))
    for source in (HERE / "control").iterdir():
        _write(root / "DEBIAN" / source.name, text := source.read_text())
        if text.startswith("#!"):
            (root / "DEBIAN" / source.name).chmod(0o755)
    control = root / "DEBIAN/control"
    major, minor = wheels.PYTHONS[-1].split(".")
    control.write_text(
        control.read_text().format(
            version=version,
            architecture=architecture,
            kibibytes=sum(path.stat().st_size // 1024 + 1 for path in files),
            oldest_python=wheels.PYTHONS[0],
            too_new_python=f"{major}.{int(minor) + 1}",
            glibc=f"2.{wheels.GLIBC_MINOR}",
        )
    )


def _version() -> str:
    """With the time of the build, so that apt takes each later one for an upgrade."""
    seconds = int(os.environ.get("SOURCE_DATE_EPOCH") or time.time())
    return f"{metadata.version('nbdseq')}+{time.strftime('%Y%m%d.%H%M%S', time.gmtime(seconds))}"


def _write(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")


def _link(path: Path, target: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.symlink_to(target)


def main() -> None:
    parser = argparse.ArgumentParser(prog="build-deb", description=__doc__)
    parser.add_argument(
        "architectures", nargs="*", metavar="ARCHITECTURE", help="amd64 or arm64 (default: both)"
    )
    parser.add_argument(
        "--output",
        type=Path,
        default=CHECKOUT / "dist",
        metavar="DIRECTORY",
        help="where to put them (default: dist in the checkout)",
    )
    arguments = parser.parse_args()
    for name in arguments.architectures:
        if name not in MACHINES:
            parser.error(f"{name!r} is neither amd64 nor arm64")
    os.umask(0o022)
    # Not in /tmp, which may be in a small machine's memory.
    with TemporaryDirectory(dir=os.environ.get("TMPDIR") or "/var/tmp") as scratch:
        version, project = _version(), wheels.build_project(CHECKOUT, Path(scratch))
        for name in dict.fromkeys(arguments.architectures or MACHINES):
            print(build(name, version, project, Path(scratch), arguments.output), flush=True)


if __name__ == "__main__":
    main()
