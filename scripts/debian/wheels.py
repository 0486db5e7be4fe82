"""nbdseq and its libraries in one folder that serves several versions of Python.

Each compiled module has its Python's version in its name, so they lie side by side. The package
then goes on working when Debian is upgraded to its next release, with a mount on it.
"""

import re
import subprocess
import sys
from importlib import metadata
from pathlib import Path
from zipfile import ZipFile

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name, parse_wheel_filename

#: Those of Debian 12 and 13, and the one between, since Depends can only state a range.
PYTHONS = ("3.11", "3.12", "3.13")
GLIBC_MINOR = 28

#: What nothing loads. Of Amazon's services, S3 and those that give credentials stay.
_LEFT_OUT = re.compile(
    r"""[^/]+\.data/scripts/ | [^/]+\.dist-info/RECORD$ | .*\.(pyi|pxd|pyx|h|a)$
    | numpy/(.*/)?(tests|_examples|distutils|f2py)/ | zstandard/_cffi\.
    | boto(core|3)/data/(?!(s3|sts|sso|sso-oidc|signin)/)[^/]+/""",
    re.VERBOSE,
)
#: These tell of how a wheel was built, so they may differ from Python to Python.
_BUILD_NOTES = re.compile(r"[^/]+\.dist-info/|numpy/__config__\.py$")
_LICENCE = re.compile("licen[cs]e|copying|notice|authors", re.IGNORECASE)


def build_project(checkout: Path, scratch: Path) -> Path:
    _pip("wheel", "--no-deps", "--wheel-dir", scratch / "project", checkout)
    [wheel] = (scratch / "project").glob("*.whl")
    return wheel


def install(project: Path, machine: str, site: Path, scratch: Path) -> None:
    platforms = [f"manylinux_2_{minor}_{machine}" for minor in range(GLIBC_MINOR, 16, -1)]
    platforms.append(f"manylinux2014_{machine}")
    wanted, unpacked = [f"{project}[s3]"], set()
    for python in PYTHONS:
        folder = scratch / f"{machine}-{python}"
        _pip(
            *("download", "--only-binary=:all:", "--python-version", python, "--dest", folder),
            *(f"--platform={platform}" for platform in platforms),
            *wanted,
        )
        found = sorted(folder.glob("*.whl"))
        for wheel in found:
            if wheel.name not in unpacked:
                _unpack(wheel, site)
                unpacked.add(wheel.name)
        # The oldest Python chooses the versions. Only compiled wheels differ for the others.
        compiled = (parse_wheel_filename(w.name) for w in found if not w.match("*-any.whl"))
        wanted = ["--no-deps", *(f"{name}=={version}" for name, version, *_ in compiled)]
    for python in PYTHONS:
        _require_complete(site, python, machine)


def licences(site: Path) -> str:
    parts = ["Besides nbdseq, this package has the libraries below, each under its own licence.\n"]
    for folder in sorted(site.glob("*.dist-info")):
        if (library := metadata.Distribution.at(folder)).name == "nbdseq":
            continue
        files = [
            path
            for path in sorted(folder.rglob("*"))
            if path.is_file() and _LICENCE.search(str(path.relative_to(folder)))
        ]
        if not files:
            sys.exit(f"build-deb: the wheel of {library.name} has no licence to pass on")
        for path in files:
            title = f"{library.name} {library.version}: {path.relative_to(folder)}"
            parts.append(f"{title}\n{'=' * len(title)}\n\n{path.read_text('utf-8', 'replace')}")
    return "\n\n".join(parts)


def _unpack(wheel: Path, site: Path) -> None:
    with ZipFile(wheel) as archive:
        for name in archive.namelist():
            if name.endswith("/") or _LEFT_OUT.match(name):
                continue
            if not (site / name).exists():
                archive.extract(name, site)
            elif (site / name).read_bytes() != archive.read(name) and not _BUILD_NOTES.match(name):
                sys.exit(f"build-deb: {wheel.name} has another {name} than an earlier wheel")


def _require_complete(site: Path, python: str, machine: str) -> None:
    """pip judges a requirement's conditions by the Python that runs it, and not by the target."""
    libraries = {canonicalize_name(d.name): d for d in metadata.distributions(path=[str(site)])}
    target = {
        "python_version": python,
        "python_full_version": f"{python}.2",
        "platform_machine": machine,
    }
    for name, library in libraries.items():
        extra = {"extra": "s3" if name == "nbdseq" else ""}
        for needed in map(Requirement, library.requires or ()):
            if needed.marker and not needed.marker.evaluate(target | extra):
                continue
            found = libraries.get(canonicalize_name(needed.name))
            if not found or found.version not in needed.specifier:
                sys.exit(f"build-deb: {name} needs {needed}; build with Python {PYTHONS[0]}")


def _pip(*words: object) -> None:
    command = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
    if subprocess.run([*command, *map(str, words)], stdout=sys.stderr).returncode:
        sys.exit(f"build-deb: pip {words[0]} has failed")
