"""Looking at a backup as its user does."""

import json
import os
from pathlib import Path
from tempfile import TemporaryDirectory

from nbdseq import Volume
from tests.rigs.server import nbdseq


def points(target, *options):
    return json.loads(nbdseq("backup", "list", target, "--json", *options).stdout)


def state(volume):
    return json.loads(nbdseq("info", volume, "--json").stdout)["backup"]


def contents(volume):
    with Volume.open(volume, read_only=True) as opened:
        return opened.read(0, opened.size_bytes)


def restored(target, directory, *options):
    """The bytes of a volume that is restored from it."""
    with TemporaryDirectory(dir=directory) as scratch:
        nbdseq("restore", target, volume := Path(scratch, "volume"), *options)
        return contents(volume)


def key_file(path, text="correct horse"):
    path.write_text(text)
    path.chmod(0o600)
    return path


def sender_of(server):
    """The id of its child, or None."""
    pid = server.process.pid
    children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    return next((int(each) for each in children if os.path.exists(f"/proc/{each}/exe")), None)
