"""The Debian packages, unpacked but not installed. The guests in tests/system install one."""

import gzip
import os
import re
from pathlib import Path

import pytest

from ftl.core.units import MIB
from nbdseq import Volume
from nbdseq.cli import COMMANDS
from tests.rigs import arm, packages
from tests.rigs.backups import key_file
from tests.rigs.commands import run
from tests.rigs.needs import need_programs, need_root
from tests.rigs.s3 import moto_bucket
from tests.rigs.server import NBDSEQ, Server

pytestmark = [pytest.mark.slow, pytest.mark.timeout(1800)]

MACHINES = {"amd64": "x86_64", "arm64": "aarch64"}
SITE = "usr/lib/nbdseq/site"


@pytest.fixture(scope="module")
def roots(tmp_path_factory):
    need_programs(*packages.HOST_PROGRAMS)
    place = tmp_path_factory.mktemp("packages")
    for name, package in zip(MACHINES, packages.build(place), strict=True):
        run("dpkg-deb", "--raw-extract", package, place / name)
    return {name: place / name for name in MACHINES}


@pytest.fixture
def root(roots):
    return roots["amd64"]


def command(root, python, *emulator):
    """The package's command, with `python` in the place of the system's."""
    (root / "usr/bin/python3").symlink_to(python)
    first_line = (root / "usr/bin/nbdseq").read_text().partition("\n")[0]
    interpreter = f"{root}{first_line.removeprefix('#!')}"
    return "env", "-u", "PYTHONPATH", *emulator, interpreter, root / "usr/bin/nbdseq"


@pytest.mark.parametrize("architecture", MACHINES)
def test_every_python_that_it_admits_has_every_compiled_module(roots, architecture):
    root = roots[architecture]
    control = (root / "DEBIAN/control").read_text()
    assert f"\nArchitecture: {architecture}\n" in control
    first, end = map(int, re.findall(r"python3 \((?:>=|<<) 3\.(\d+)\)", control))
    minors = range(first, end)
    assert {11, 13} <= set(minors)
    compiled = {str(path) for path in (root / SITE).rglob("*.cpython-*.so")}
    modules = {path.rpartition(".cpython-")[0] for path in compiled}
    assert {"loop", "_multiarray_umath", "backend_c"} <= {Path(each).name for each in modules}
    assert compiled == {
        f"{module}.cpython-3{minor}-{MACHINES[architecture]}-linux-gnu.so"
        for module in modules
        for minor in minors
    }
    for minor in minors:
        assert (root / f"usr/lib/nbdseq/lib/python3.{minor}/site-packages").samefile(root / SITE)


def test_it_has_the_licences_and_nothing_of_the_machine_that_built_it(root):
    licences = (root / "usr/share/doc/nbdseq/copyright").read_text()
    bundled = {path.stem.partition("-")[2] for path in (root / SITE).glob("*.dist-info")}
    own = {path.stem.partition("-")[2] for path in (root / SITE).glob("nbdseq-*.dist-info")}
    assert len(bundled) > 10 and bundled - own <= set(re.findall(r"^\S+ (\S+): ", licences, re.M))
    assert "OpenBLAS" in licences and "OpenLDAP Public License" in licences
    assert not [*root.rglob("direct_url.json")]
    run("grep", "-rlF", "--exclude=*.pyc", f"{packages.CHECKOUT}/", root, status=1)


def test_the_units_name_programs_that_it_has(root):
    units = {path.name: path.read_text() for path in (root / "usr/lib/systemd/system").iterdir()}
    assert units.keys() >= {"nbdseq@.service", "nbdseq-mount@.service"}
    programs = re.findall(r"^Exec\w+=[-+]*/(\S*nbdseq\S*)", "".join(units.values()), re.M)
    assert programs and all(os.path.lexists(root / program) for program in programs)


def test_the_manual_page_has_every_command_and_the_rare_options(root):
    need_programs("groff")
    source = gzip.decompress((root / "usr/share/man/man1/nbdseq.1.gz").read_bytes()).decode()
    page = run("groff", "-man", "-ww", "-Tascii", "-P-cbou", input=source)
    assert not page.stderr
    for words in (*(f"nbdseq {name} [OPTIONS]" for name in COMMANDS), "backup set", "--sfs-groups"):
        assert words in " ".join(page.stdout.split())


@pytest.mark.parametrize(
    ("typed", "offered"),
    [
        ("rest", "restore"),
        ("backup ver", "verify"),
        ("mount --cache-ru", "--cache-rules"),
        ("mount --fs x", "xfs"),
        ("check DEB", "DEBIAN"),
    ],
)
def test_bash_completes(root, typed, offered):
    script = f"""
        . usr/share/bash-completion/completions/nbdseq
        COMP_WORDS=(nbdseq {typed}) COMP_CWORD={len(typed.split())}
        read -r function < <(complete -p nbdseq | grep -oP -- '-F \\K\\S+')
        $function; echo "${{COMPREPLY[@]}}"
    """
    assert run("bash", "-c", script, cwd=root).stdout.split() == [offered]


def exercise(nbdseq, tmp_path, sender):
    """Through a kill, and an encrypted backup in a bucket."""
    volume, restored, data = tmp_path / "volume", tmp_path / "restored", os.urandom(MIB)
    key = "--key-file", key_file(tmp_path / "key")
    with moto_bucket() as bucket, Server(volume, "--size", "16M", program=nbdseq) as server:
        with server.connect() as client:
            client.write(0, data)
            client.flush()
        server.kill()
        run(*sender, "backup", "set", volume, bucket.data, *key)
        run(*sender, "backup", "now", volume)
        run(*nbdseq, "restore", bucket.data, restored, *key)
    with Volume.open(restored) as opened:
        assert opened.read(0, MIB) == data


def test_the_command_works_with_nothing_but_the_systems_python(root, tmp_path):
    need_programs("/usr/bin/python3")
    nbdseq = command(root, "/usr/bin/python3")
    found = run(*nbdseq[:-1], "-P", "-c", "import nbdseq; print(nbdseq.__file__)").stdout
    assert Path(found.strip()).resolve() == root / SITE / "nbdseq/__init__.py"
    exercise(nbdseq, tmp_path, sender=nbdseq)


def test_the_command_works_on_aarch64(roots, tmp_path):
    need_root()
    need_programs(*arm.HOST_PROGRAMS)
    system = arm.system()
    emulator = f"PYTHONHOME={system}/usr", "qemu-aarch64-static", "-L", system
    nbdseq = command(roots["arm64"], system / "usr/bin/python3", *emulator)
    # An emulated program cannot start another, as that of a backup does.
    exercise(nbdseq, tmp_path, sender=NBDSEQ)
