"""An upgrade leaves the release's server and mount running, and today's commands deal with them."""

import json
import os
from pathlib import Path

from nbdseq.host.record import RunDirectory
from tests.released.releases import LATEST, TODAY, of_releases
from tests.rigs.needs import need_programs, need_root

#: Where no NBD driver is to be had even if the kernel has one.
WITHOUT_DRIVER = ("unshare", "--net")


@of_releases(LATEST, slow=[LATEST])
def test_what_a_release_has_mounted_is_looked_after_and_unmounted(release, tmp_path):
    need_root()
    need_programs("nbdfuse", "losetup", "mkfs.ext4", "unshare")
    volume, point = tmp_path / "volume", tmp_path / "mount"
    try:
        release.nbdseq("mount", volume, point, "--size", "32M", prefix=WITHOUT_DRIVER)
        (point / "file").write_text("kept")
        assert json.loads(TODAY.nbdseq("info", volume, "--json").stdout)["server"]
        server_pid = RunDirectory.of(volume).read().server_pid
        assert f"PYTHONPATH={release.tree}\0" in Path(f"/proc/{server_pid}/environ").read_text()
        assert "already mounted" in TODAY.nbdseq("mount", volume, point).stdout
        TODAY.nbdseq("snapshot", "create", volume, "a")
        TODAY.nbdseq("check", volume)
        TODAY.nbdseq("umount", point)
        assert not os.path.ismount(point)
        assert json.loads(TODAY.nbdseq("info", volume, "--json").stdout)["state"] == "stopped"
        for source in volume, f"{volume}@a":
            TODAY.nbdseq("mount", source, point, prefix=WITHOUT_DRIVER)
            assert (point / "file").read_text() == "kept"
            TODAY.nbdseq("umount", point)
    finally:
        if os.path.ismount(point):
            TODAY.nbdseq("umount", point, status=None)
