"""The Debian packages, as scripts/build-deb makes them."""

import re
import shutil
from pathlib import Path

from tests.rigs.commands import run

CHECKOUT = Path(__file__).parents[2]
HOST_PROGRAMS = ("dpkg-deb",)


def later_version(package, directory):
    """The same code as the next release, in which every file is new. It calls itself 99.0."""
    run("dpkg-deb", "--raw-extract", package, root := directory / "later")
    [facts] = root.glob("usr/lib/nbdseq/site/nbdseq-*.dist-info")
    facts = facts.rename(facts.with_name("nbdseq-99.0.dist-info"))
    for path in facts / "METADATA", root / "DEBIAN/control":
        path.write_text(re.sub(r"(?m)^Version: .*", "Version: 99.0", path.read_text()))
    (root / "DEBIAN/md5sums").unlink()
    run("dpkg-deb", "-Zzstd", "-z1", "--build", root, later := directory / "later.deb")
    shutil.rmtree(root)
    return later


def build(directory, *architectures):
    """Returns their paths, in that order."""
    script = CHECKOUT / "scripts/build-deb"
    built = run(script, *architectures, "--output", directory, timeout=1800)
    return [Path(line) for line in built.stdout.splitlines()]
