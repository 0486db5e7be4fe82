"""Follows the manual's recipes word for word, but for where they put things."""

import os
import re
import shlex
import tempfile
from pathlib import Path

import pytest

from nbdseq.host.record import RunDirectory
from tests.rigs.commands import run
from tests.rigs.needs import need_programs, need_root
from tests.rigs.server import NBDSEQ, nbdseq

MANUAL = Path(__file__).parents[2] / "docs/guide"

pytestmark = pytest.mark.slow


@pytest.fixture
def root():
    need_root()
    need_programs("nbdfuse", "mkfs.ext4", "tar", "qemu-img", "nbdinfo")
    # Not pytest's tmp_path: a socket's path may have only 107 bytes.
    with tempfile.TemporaryDirectory() as directory:
        for name in ("backup", "srv"):
            Path(directory, name).mkdir()
        try:
            yield Path(directory)
        finally:
            for point in filter(Path.is_mount, Path(directory).glob("mnt/*")):
                nbdseq("umount", point, status=None)


class Recipes(dict):
    """A page's scripts by their headings. Following one takes it out."""

    def __init__(self, page, root):
        sections = re.split(r"^#+ (.*)\n", (MANUAL / page).read_text(), flags=re.M)
        for title, text in zip(sections[1::2], sections[2::2], strict=True):
            if script := "".join(re.findall(r"```sh\n(.*?)```", text, re.S)):
                self[title] = re.sub(r"(?<=[ =])/(srv|mnt|backup)\b", rf"{root}/\1", script)

    def follow(self, title):
        run("bash", "-ec", f'nbdseq() {{ {shlex.join(NBDSEQ)} "$@"; }}\n{self.pop(title)}')


def test_a_volume_is_checked_defragmented_moved_joined_by_another_and_deleted(root):
    recipes = Recipes("looking-after.md", root)
    file, logs = root / "mnt/data/file", root / "mnt/logs"
    recipes.follow("Looking after a volume")
    file.write_text("kept")
    recipes.follow("The routine")
    recipes.follow("Checking")
    recipes.follow("Changing settings")
    recipes.follow("Defragmenting")
    recipes.follow("Moving")
    recipes.follow("Running two volumes")
    assert logs.is_mount() and os.listdir(logs) == ["lost+found"]
    recipes.follow("Deleting")
    assert not logs.is_mount() and not RunDirectory.of(root / "srv/logs").path.exists()
    assert file.read_text() == "kept"
    assert not recipes


def test_snapshots_are_taken_mounted_copied_and_rolled_back(root):
    recipes, data = Recipes("snapshots.md", root), root / "mnt/data"
    recipes.follow("Snapshots")
    (data / "file").write_text("monday")
    recipes.follow("On a schedule")
    recipes.follow("Taking a snapshot")
    (data / "file").write_text("tuesday")
    recipes.follow("Getting files back")
    assert (data / "file.restored").read_text() == "monday"
    recipes.follow("Trying something on a copy")
    assert (root / "mnt/copy/file").read_text() == "monday"
    recipes.follow("Copying a snapshot")
    tuesday = f"nbd+unix:///data@tuesday?socket={root}/srv/data.sock"
    run("qemu-img", "compare", root / "backup/tuesday.qcow2", tuesday)
    assert "dirty" in (root / "backup/changes").read_text()
    (data / "file").write_text("wednesday")
    recipes.follow("Rolling back")
    assert (data / "file").read_text() == "tuesday"
    recipes.follow("Deleting a snapshot")
    assert not recipes


def test_a_volume_is_backed_up_restored_and_backed_up_again(root):
    recipes = Recipes("backup.md", root)
    nbdseq("mount", root / "srv/data", root / "mnt/data", "--size", "64M")
    (root / "mnt/data/file").write_text("kept")
    run("sync", "--file-system", root / "mnt/data")
    recipes.follow("Setting it up")
    recipes.follow("Getting a file back")
    assert (root / "mnt/data/file.restored").read_text() == "kept"
    for title in "Restoring", "Going on after a restore", "Checking on it":
        recipes.follow(title)
    assert (root / "mnt/restored/file").read_text() == "kept"
    assert not recipes
