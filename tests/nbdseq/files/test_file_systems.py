"""The readers against what Linux itself has written."""

import os
import threading
from contextlib import suppress
from itertools import count
from random import Random

import pytest

from ftl.core.units import BLOCK_BYTES, KIB, MIB
from nbdseq.files import DamagedFile, Naming, survey
from tests.nbdseq.files.rig import SIZE_BYTES, in_use, made, mark, named, paths, places, put
from tests.rigs.commands import run
from tests.rigs.disks import MKFS, sparse_file
from tests.rigs.needs import need_programs
from tests.rigs.tiers import quick_only

SHAPES = {
    "ext4": ("ext4",),
    "ext4-small-blocks": ("ext4", "-b1024", "-Ometa_bg,^resize_inode,^64bit", "-g2048"),
    "ext4-clusters": ("ext4", "-Obigalloc,inline_data,sparse_super2,fast_commit", "-C16384"),
    "ext3": ("ext4", "-O^extent,^64bit,^flex_bg,^metadata_csum,^filetype"),
    "xfs": ("xfs",),
    "xfs-small-blocks": ("xfs", "-bsize=1024", "-nsize=8192", "-inrext64=1", "-mrmapbt=1"),
    "xfs-large-sectors": ("xfs", "-ssize=4096", "-lsu=256k", "-isize=1024"),
    "btrfs": ("btrfs",),
    "btrfs-mixed": ("btrfs", "--mixed", "-O^skinny-metadata,^no-holes", "-R^free-space-tree"),
}
ODD_NAME = os.fsdecode(b"caf\xc3\xa9 \xff\n\x1b[31m\\<b>")
EXPECTED = {
    "plain": ["a/b/c/plain"],
    "linked": ["a/second", "crowd/third", "first"],
    "scattered": ["scattered"],
    "odd": [r"a/café \xff\x0a\x1b[31m\\<b>"],
    "moved": ["new/place/moved"],
    **{f"crowd {index}": [f"crowd/{index:060}"] for index in (0, 333, 599)},
}


def populate(point):
    put(point / "a/b/c/plain", "plain", 3)
    put(point / "scattered", "scattered", 700, stride=2)
    put(point / "a" / ODD_NAME, "odd")
    for index in range(600):
        put(point / f"crowd/{index:060}", f"crowd {index}")
    os.link(put(point / "first", "linked"), point / "a/second")
    os.link(point / "first", point / "crowd/third")
    put(point / "old/place/moved", "moved")
    (point / "old").rename(point / "new")
    put(point / "deleted", "deleted", 8, sync=True)
    sync(point)
    (point / "deleted").unlink()


def sync(point):
    run("sync", "--file-system", point)


def assert_all_named(image):
    for tag, expected in EXPECTED.items():
        naming = named(image, ranges := places(image, mark(tag)))
        assert paths(naming) == expected
        assert all(file.ranges == ranges for file in naming.files)
        assert naming == Naming(naming.files)


@pytest.mark.parametrize("shape", quick_only(SHAPES, *MKFS))
def test_files_are_named_while_mounted_and_afterwards(tmp_path, shape):
    with in_use(image := made(tmp_path, *shape), "-o", "nodiscard") as point:
        populate(point)
        sync(point)
        assert_all_named(image)
    assert_all_named(image)
    ranges = places(image, mark("deleted"))
    assert named(image, ranges) == Naming(free=ranges)


@pytest.mark.parametrize("kind", MKFS)
def test_what_is_only_in_the_journal_counts(tmp_path, kind):
    with in_use(image := made(tmp_path, kind)) as point:
        put(point / "folder/gone", "gone", 64)
        put(point / "folder/before", "renamed")
    with in_use(image) as point:
        (point / "folder/gone").unlink()
        (point / "folder/before").rename(point / "folder/after")
        sync(point)
        put(point / "folder/fresh", "fresh", 64, sync=True)
        assert paths(named(image, places(image, mark("fresh")))) == ["folder/fresh"]
        assert paths(named(image, places(image, mark("renamed")))) == ["folder/after"]
        assert "folder/gone" not in paths(named(image, [(100 * KIB, SIZE_BYTES)]))


@pytest.mark.parametrize("kind", ["ext4", "xfs"])
def test_after_a_power_cut(tmp_path, kind):
    need_programs("xfs_io")
    with in_use(image := made(tmp_path, kind)) as point:
        put(point / "folder/old", "file")
    with in_use(image) as point:
        (point / "folder/old").rename(point / "folder/only-in-the-journal")
        run("xfs_io", "-x", "-c", "shutdown -f", point)
    ranges = places(image, mark("file"))
    assert paths(named(image, ranges)) == ["folder/only-in-the-journal"]
    copies = places(image, b"only-in-the-journal", BLOCK_BYTES)
    naming = named(image, ranges + [each for each in copies if not named(image, [each]).files])
    # ext4 would come up with whichever name is in place, and XFS not at all.
    in_place = ["folder/old"], ["folder/only-in-the-journal"]
    assert paths(naming) in (in_place if kind == "ext4" else [[]])
    assert "journal is damaged" in naming.reason


def test_ext4_goes_on_behind_a_gap_in_its_journal(tmp_path):
    need_programs("xfs_io")
    with in_use(image := made(tmp_path, "ext4")) as point:
        put(point / "first", "first", sync=True)
        put(point / "second", "second", sync=True)
        run("xfs_io", "-x", "-c", "shutdown -f", point)
    descriptor = places(image, b"\xc0\x3b\x39\x98\0\0\0\1", BLOCK_BYTES)[0]
    naming = named(image, [descriptor, *places(image, mark("second"))])
    assert (paths(naming), naming.metadata) == (["second"], [descriptor])
    assert "journal is damaged" in naming.reason


@pytest.mark.slow
@pytest.mark.parametrize("kind", MKFS)
def test_no_wrong_name_while_the_file_system_is_busy(tmp_path, kind):
    """Long enough for each journal to go round."""
    stop, rounds = threading.Event(), count()

    def churn(point):
        while not stop.is_set():
            index = next(rounds)
            put(point / f"busy/{index % 7}/{index}", "busy", index % 5 + 1, sync=True)
            with suppress(FileNotFoundError):
                (point / f"busy/{(index - 50) % 7}/{index - 50}").unlink()

    options = ["-lsu=256k"] * (kind == "xfs")
    with in_use(
        image := made(tmp_path, kind, *options), *["-ocommit=1"] * (kind != "xfs")
    ) as point:
        put(point / "busy/3/still", "still", 4, sync=True)
        ranges, answers = places(image, mark("still")), []
        (thread := threading.Thread(target=churn, args=[point])).start()
        try:
            while next(rounds) < 1500:
                answers.append(named(image, ranges))
        finally:
            stop.set()
            thread.join()
        assert paths(named(image, ranges)) == ["busy/3/still"]
    assert all(
        paths(each) == ["busy/3/still"] or (each.reason and not each.files) for each in answers
    )
    assert any(each.files for each in answers)


@pytest.mark.parametrize("kind", MKFS)
def test_a_name_that_changes_during_the_search_is_not_given(tmp_path, kind, monkeypatch):
    confirmed = survey._confirmed
    with in_use(image := made(tmp_path, kind)) as point:
        put(point / "one", "one"), put(point / "other", "other")
        sync(point)

        def after_a_swap(system, names):
            (point / "other").rename(point / "one")
            sync(point)
            return confirmed(survey._open(system.disk), names)

        monkeypatch.setattr(survey, "_confirmed", after_a_swap)
        naming = named(image, places(image, mark("one")))
    assert (naming.files, naming.more_files) == ([], 1)
    assert "just been deleted or moved" in naming.reason


@pytest.mark.parametrize("kind", ["ext4", "xfs"])
def test_a_damaged_folder_is_named_and_hides_what_is_in_it(tmp_path, kind):
    with in_use(image := made(tmp_path, kind)) as point:
        for index in range(40):
            put(point / f"top/folder/entry-{index}-of-many", f"file {index}")
    listing = places(image, b"entry-7-of-many", BLOCK_BYTES)
    naming = named(image, listing + places(image, mark("file 7")))
    assert (paths(naming), naming.more_files) == (["top/folder/"], 1)
    assert "records are damaged" in naming.reason


def test_files_whose_inodes_are_damaged_are_named(tmp_path):
    with in_use(image := made(tmp_path, "ext4")) as point:
        inodes = {f"{index}": put(point / f"{index}", "any").stat().st_ino for index in range(60)}
    located = run("debugfs", "-R", "imap /40", image).stdout
    block = int(located.partition("located at block ")[2].partition(",")[0])
    naming = named(image, [(block * BLOCK_BYTES, BLOCK_BYTES)])
    beside = [
        name for name, inode in inodes.items() if (inode - 1) // 16 == (inodes["40"] - 1) // 16
    ]
    assert (paths(naming), naming.metadata) == (beside, [(block * BLOCK_BYTES, BLOCK_BYTES)])


@pytest.mark.parametrize("kind", MKFS)
def test_records_and_reserved_space_are_told_from_files(tmp_path, kind):
    with in_use(image := made(tmp_path, kind)) as point, (point / "reserved").open("wb") as file:
        os.posix_fallocate(file.fileno(), 0, 150 * MIB)
    magic = {"ext4": b"\xc0\x3b\x39\x98\0\0\0\1", "xfs": b"FIB3", "btrfs": b"reserved"}[kind]
    ranges = places(image, magic, BLOCK_BYTES)
    naming = named(image, ranges)
    assert naming.metadata and not naming.files
    for offset in range(100 * MIB + 512 * KIB, SIZE_BYTES, 20 * MIB):
        naming = named(image, [(offset, BLOCK_BYTES)])
        assert (naming.files, naming.more_files, naming.reason) == ([], 0, None)


def test_btrfs_subvolumes_compression_and_shared_extents(tmp_path):
    with in_use(image := made(tmp_path, "btrfs"), "-o", "compress-force=lzo") as point:
        (point / "in").mkdir()
        run("btrfs", "subvolume", "create", point / "in/sub")
        put(point / "in/sub/folder/file", "shared", 4)
        (point / "text").write_bytes(b"0123456789abcdef-compressible" * 4000)
        run("btrfs", "subvolume", "snapshot", point / "in/sub", point / "snap")
        run("cp", "--reflink=always", point / "in/sub/folder/file", point / "in/sub/clone")
    shared = named(image, places(image, mark("shared")))
    assert paths(shared) == ["in/sub/clone", "in/sub/folder/file", "snap/folder/file"]
    assert paths(named(image, places(image, b"0123456789abcdef-c"))) == ["text"]


def test_btrfs_is_read_from_the_second_copy_of_its_records(tmp_path):
    with in_use(image := made(tmp_path, "btrfs", "-mdup")) as point:
        put(point / "the-only-file", "file")
    copies = places(image, b"the-only-file", BLOCK_BYTES)
    first = named(image, copies[: len(copies) // 2] + places(image, mark("file")))
    assert (paths(first), first.reason) == (["the-only-file"], None)
    both = named(image, copies + places(image, mark("file")))
    assert not both.files
    assert places(image, mark("file"))[0] in both.unknown
    assert "records are damaged" in both.reason


@pytest.mark.parametrize("kind", MKFS)
def test_too_many_files_are_counted(tmp_path, kind, monkeypatch):
    monkeypatch.setattr(survey, "MOST_FILES", 10)
    with in_use(image := made(tmp_path, kind)) as point:
        for index in range(25):
            put(point / f"{index}", "same", 2, stride=2)
    naming = named(image, places(image, mark("same")))
    assert (len(naming.files), naming.more_files) == (10, 15)
    assert naming.reason == "only 10 names are listed"


@pytest.mark.slow
@pytest.mark.parametrize("kind", MKFS)
def test_damage_to_any_record_gives_no_wrong_name(tmp_path, kind):
    """Each block that the search reads is in turn unreadable, and then partly garbage."""
    with in_use(image := made(tmp_path, kind)) as point:
        put(point / "a/b/wanted", "wanted", 40, stride=2)
        for index in range(30):
            put(point / f"a/{index:040}", "other")
    ranges, read, random = places(image, mark("wanted")), set(), Random(1)
    named(image, ranges, note=read.add)
    with image.open("r+b", buffering=0) as file:
        for at in sorted(read):
            if not any(before := os.pread(file.fileno(), BLOCK_BYTES, at)):
                continue
            naming = named(image, [*ranges, (at, BLOCK_BYTES)])
            assert "a/b/wanted" in paths(naming) or naming.reason
            for _ in range(3):
                os.pwrite(file.fileno(), random.randbytes(24), at + random.randrange(400))
                assert not any(path.startswith("a/0") for path in paths(named(image, ranges)))
                os.pwrite(file.fileno(), before, at)


@pytest.mark.parametrize("table", ["dos", "gpt"])
def test_partitions(tmp_path, table):
    need_programs("sfdisk")
    with in_use(inner := made(tmp_path, "ext4")) as point:
        put(point / "inside", "inside")
    image = sparse_file(tmp_path / "whole", SIZE_BYTES + 8 * MIB)
    run("sfdisk", image, input=f"label: {table}\n2048,2048\n4096,{SIZE_BYTES // 512}\n")
    run("dd", f"if={inner}", f"of={image}", "bs=1M", "seek=2", "conv=notrunc,sparse")
    naming = named(image, [*places(image, mark("inside")), (MIB + 100 * KIB, KIB)])
    assert naming.files == [DamagedFile("inside", places(image, mark("inside")), 2)]
    assert (naming.unknown, naming.reason) == (
        [(MIB + 100 * KIB, KIB)],
        "no ext4, XFS or btrfs was found there",
    )


def test_the_search_ends_on_time(tmp_path):
    with pytest.raises(survey.VolumeError, match="took too long"):
        named(made(tmp_path, "ext4"), [(MIB, KIB)], deadline=0)
