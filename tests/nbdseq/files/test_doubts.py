"""Where the records do not tell all, the answer says so, and calls no file's bytes free."""

import os
import struct
import time

import pytest

from ftl.core.units import BLOCK_BYTES
from nbdseq.files import Naming
from tests.nbdseq.files.rig import in_use, made, mark, named, paths, places, put
from tests.rigs.commands import run
from tests.rigs.needs import need_programs


def ext4_with_a_file(directory, *options):
    put(directory / "tree/file", "file")
    return made(directory, "ext4", "-d", directory / "tree", *options)


def debugfs(image, *commands):
    return run("debugfs", "-wf-", image, input="\n".join(commands)).stdout


def overwrite(image, block, data):
    with image.open("r+b") as file:
        os.pwrite(file.fileno(), data.ljust(BLOCK_BYTES, b"\0"), block * BLOCK_BYTES)


def records_of_the_file(image):
    """The blocks that have its two bitmaps and its inode."""
    text = debugfs(image, "stats", "imap file")
    leads = "block bitmap at ", "inode bitmap at ", "located at block "
    return [int(text.partition(lead)[2].partition(",")[0]) for lead in leads]


def test_small_files_that_are_lost_with_the_records_of_btrfs(tmp_path):
    (tmp_path / "tree").mkdir()
    (tmp_path / "tree/small").write_bytes(mark("small"))
    image = made(tmp_path, "btrfs", "-msingle", "--rootdir", tmp_path / "tree")
    naming = named(image, places(image, mark("small")))
    assert naming.metadata and "records are damaged" in naming.reason


def test_inodes_that_are_lost_with_their_bitmap(tmp_path):
    _, *blocks = records_of_the_file(image := ext4_with_a_file(tmp_path))
    naming = named(image, [(block * BLOCK_BYTES, BLOCK_BYTES) for block in blocks])
    assert naming.metadata and "records are damaged" in naming.reason


@pytest.mark.parametrize("feature", ["fast_commit", "^has_journal"])
def test_a_synced_file_that_the_bitmaps_of_ext4_lack(tmp_path, feature):
    with in_use(image := made(tmp_path, "ext4", f"-O{feature}")) as point:
        put(point / "old", "old", sync=True)
        run("sync", "--file-system", point)
        put(point / "fresh", "fresh", sync=True)
        naming = named(image, ranges := places(image, mark("fresh")))
        assert paths(naming) == ["fresh"] or (naming.unknown == ranges and naming.reason)
        assert paths(named(image, places(image, mark("old")))) == ["old"]
    naming = named(image, ranges)
    assert (paths(naming), naming.reason) == (["fresh"], None)


@pytest.mark.parametrize("kind", ["ext4", "xfs"])
def test_a_file_that_is_lost_with_the_end_of_the_journal(tmp_path, kind):
    """A volume keeps what was written together in one place, so it is lost together."""
    need_programs("xfs_io")
    magic = {"ext4": b"\xc0\x3b\x39\x98\0\0\0", "xfs": b"\xfe\xed\xba\xbe\0\0\0\1"}[kind]
    with in_use(image := made(tmp_path, kind)) as point:
        put(point / "old", "old", sync=True)
        before = places(image, magic, 512)
        put(point / "fresh", "fresh", sync=True)
        run("xfs_io", "-x", "-c", "shutdown", point)
    end = min({*places(image, magic, 512)} - {*before})[0], 64 * BLOCK_BYTES
    naming = named(image, [end, *places(image, mark("old")), *places(image, mark("fresh"))])
    assert (paths(naming), naming.unknown) == (["old"], places(image, mark("fresh")))
    assert "journal is damaged" in naming.reason


@pytest.mark.parametrize("which", range(3), ids=["block-bitmap", "inode-bitmap", "inode"])
def test_a_record_of_ext4_that_reads_as_zeroes(tmp_path, which):
    image = ext4_with_a_file(tmp_path)
    overwrite(image, records_of_the_file(image)[which], b"")
    naming = named(image, ranges := places(image, mark("file")))
    assert paths(naming) == ["file"] or (naming.unknown == ranges and naming.reason)


def test_a_map_that_leads_to_itself_ends_on_time(tmp_path):
    image, block = ext4_with_a_file(tmp_path, "-O^extent,^64bit"), 30000
    debugfs(image, f"set_inode_field file block[TIND] {block}")
    overwrite(image, block, struct.pack("<I", block) * (BLOCK_BYTES // 4))
    naming = named(image, places(image, mark("file")), deadline=time.monotonic() + 0.5)
    assert "took too long" in naming.reason


def test_the_rest_of_a_cluster_is_free(tmp_path):
    image = ext4_with_a_file(tmp_path, "-Obigalloc", "-C16384")
    ranges = [(places(image, mark("file"))[0][0] + BLOCK_BYTES, 3 * BLOCK_BYTES)]
    assert named(image, ranges) == Naming(free=ranges)
