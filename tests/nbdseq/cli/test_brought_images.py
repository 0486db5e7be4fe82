"""What people bring to create --from: containers, parts, and downloads that went wrong."""

import os

import pytest

from ftl.core.units import MIB
from nbdseq import Volume
from nbdseq.images import extent
from tests.nbdseq.cli.running import refusal, succeeds
from tests.rigs.commands import run
from tests.rigs.disks import sparse_file
from tests.rigs.needs import need_programs

#: As Raspberry Pi OS has it: a FAT partition to boot from, and the system.
PI = "start=2048,size=2048,type=c\nstart=4096,type=83\n"


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def card(tmp_path):
    need_programs("sfdisk")
    (path := tmp_path / "card.img").write_bytes(os.urandom(3 * MIB))
    run("sfdisk", "-q", path, input=PI)
    return path


def imported(image):
    succeeds("create", "volume", "--from", image)
    assert "is sound" in succeeds("check", "volume")
    with Volume.open("volume") as volume:
        return volume.read(0, volume.size_bytes)


def test_a_partitioned_card_is_imported_without_a_word(card, caplog):
    assert imported(card) == card.read_bytes()
    assert not caplog.records


@pytest.mark.parametrize(
    ("packer", "first"),
    [
        ("ewfacquire -u -q -t packed card.img", "packed.E01"),
        ("ewfacquire -u -q -S 1MiB -t packed card.img", "packed.E01"),
        ("split -b 1M card.img packed.", "packed.aa"),
        ("split -b 1M -a 3 --numeric-suffixes=1 card.img packed.", "packed.001"),
        ("split -b 1M -d card.img packed", "packed00"),
        ("lz4 -l card.img packed", "packed"),
    ],
)
def test_the_advice_for_a_container_or_a_part_gives_the_whole_disk(card, packer, first):
    need_programs(packer.split()[0])
    run(*packer.split())
    advice = refusal("create", "volume", "--from", first)
    assert not os.path.exists("volume")
    run("sh", "-c", advice.partition("this makes: ")[2])
    [raw] = card.parent.glob("*.raw")
    run("cmp", raw, card)


def test_numbered_copies_are_not_taken_for_parts(card):
    for name in "card.001", "card.002":
        os.link(card, name)
    assert imported("card.001") == card.read_bytes()


@pytest.mark.parametrize(
    ("maker", "description"),
    [
        ("echo card.img | cpio -o -H newc", "a cpio archive"),
        ("openssl enc -aes128 -pbkdf2 -k word < card.img", "encrypted with openssl"),
        ("mkfs.ext4 -qF card.img >&2; e2image card.img e2; cat e2", "an e2image file"),
        ("printf '\\n<!DOCTYPE html><title>Sign in</title>'", "a web page"),
    ],
)
def test_what_is_no_disk_is_named(card, maker, description):
    need_programs("cpio", "openssl", "e2image")
    run("sh", "-c", f"({maker}) > brought")
    assert f"brought is {description}" in refusal("create", "volume", "--from", "brought")


def test_an_unfinished_copy_is_imported_with_a_warning(card, caplog):
    os.truncate(card, 2 * MIB)
    assert imported(card) == card.read_bytes()
    assert "lacks its last 1 MiB" in caplog.text


@pytest.mark.parametrize(
    ("maker", "size_bytes"),
    [
        ("mkfs.ext4 -q image", 320 * MIB),
        ("mkfs.ext4 -q -b 4096 -O ^64bit image", 320 * MIB),
        ("mkfs.xfs -q image", 320 * MIB),
        ("mkfs.btrfs -q image", 320 * MIB),
        ("echo label:gpt | sfdisk -q image", 320 * MIB),
        ("mkfs.vfat image", 0),
    ],
)
def test_the_length_that_an_image_should_have(tmp_path, maker, size_bytes):
    need_programs("mkfs.ext4", "mkfs.xfs", "mkfs.btrfs", "mkfs.vfat", "sfdisk")
    image = sparse_file(tmp_path / "image", 320 * MIB)
    run("sh", "-c", maker)
    with image.open("rb") as file:
        assert extent.least_bytes(file.read(extent.HEAD_BYTES)) == size_bytes
