"""`status` of real mounts and real disks."""

import json
import os
import shlex
import shutil

import pytest

from ftl.core.units import MIB
from tests.nbdseq.monitor.fetch import fetch
from tests.nbdseq.status.rig import MODEL, await_kinds, filled, kinds, spoil, status
from tests.rigs.commands import run, wait_until
from tests.rigs.disks import MKFS, loop_device, mounted, sparse_file
from tests.rigs.needs import need_programs, need_root
from tests.rigs.server import Server
from tests.system.test_mount import nbdseq, released

#: Root without its right to read anything, as a service's server is.
UNPRIVILEGED = ("unshare", "--user")


def obey(reason):
    program, *arguments = shlex.split(reason["command"])
    nbdseq(*arguments) if program == "nbdseq" else run(program, *arguments)


@pytest.mark.slow
def test_the_file_system_is_as_full_as_df_says_and_the_advice_helps(tmp_path):
    volume, point = tmp_path / "a volume", tmp_path / "a mount"
    with released(volume):
        nbdseq("mount", volume, point, "--size", "320M", "--fs", "xfs")
        # That stores nothing in the volume.
        run("fallocate", "--length", shutil.disk_usage(point).free - MIB, point / "file")
        [reason] = status(point)["reasons"]
        used = run("df", "--output=pcent", point).stdout.split()[1]
        assert f"on {point} is {used} full" in reason["sentence"]
        obey(reason)
        assert kinds(volume) == []
        nbdseq("umount", point)


@pytest.mark.slow
def test_a_deleted_files_damage_ends_with_a_trim(tmp_path):
    volume, point = tmp_path / "volume", tmp_path / "mount"
    with released(volume):
        nbdseq("mount", volume, point, "--size", "64M", "--parity=off", "-o", "nodiscard")
        (point / "file").write_bytes(MODEL)
        run("sync", "--file-system", point)
        spoil(volume)
        nbdseq("check", volume, status=1)
        assert status(volume)["damage"]["files"] == ["file"]
        (point / "file").unlink()
        run("sync", "--file-system", point)
        [reason] = status(volume)["reasons"]
        assert "all in free space" in reason["sentence"]
        obey(reason)
        assert kinds(volume) == []
        nbdseq("umount", point)


@pytest.mark.slow
def test_a_server_without_root_finds_its_file_system_and_that_it_has_failed(tmp_path):
    volume, point = filled(tmp_path / "volume"), tmp_path / "mount"
    nbdseq("create", volume, "--size", "64M", "--force")
    with released(volume) as place, Server(volume, prefix=UNPRIVILEGED) as server:
        nbdseq("mount", volume, point, "-o", "errors=remount-ro")
        os.chown(place.path, 1, 1)

        def seen():
            return json.loads(fetch(server.http_url, "/summary.json").text)["file_system"]

        assert wait_until(seen, "the server to see the mount")["mount_point"] == str(point)
        device = os.path.basename(place.read().device)
        with open(f"/sys/fs/ext4/{device}/trigger_fs_error", "w") as trigger:
            trigger.write("a test")
        assert kinds(volume) == ["file_system_failed"]
        nbdseq("umount", point)
        server.stop()
    assert not status(volume)["file_system"]["mounted"]


@pytest.mark.parametrize("host", ["ext4", "btrfs"])
def test_the_card_is_found_counted_and_seen_to_fill(tmp_path, host):
    need_root()
    need_programs("losetup", f"mkfs.{host}")
    with loop_device(sparse_file(tmp_path / "image", 160 * MIB)) as device:
        run(*MKFS[host], device)
        with (
            mounted(device, tmp_path / "card") as card,
            Server(volume := filled(card / "v")) as server,
        ):
            run("sync", "--file-system", card)
            before = status(volume)["writes"]["card_bytes"]
            (card / "another program's").write_bytes(MODEL)
            run("sync", "--file-system", card)
            server.restart()
            summary = status(volume)
            assert summary["card"]["device"] == os.path.basename(device)
            assert 4 * MIB <= summary["writes"]["card_bytes"] - before < 8 * MIB
            assert summary["writes"]["application_bytes"] == 0
            run("fallocate", "--length", shutil.disk_usage(card).free - 4 * MIB, card / "filler")
            await_kinds(volume, "card_room")
