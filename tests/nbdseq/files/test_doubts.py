"""Where the records do not tell all, the answer says so, and calls no file's bytes free."""

import os

from ftl.core.units import BLOCK_BYTES
from tests.nbdseq.files.rig import made, mark, named, places, put
from tests.rigs.commands import run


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
