"""The card rig records what the card receives, and charges each byte to its cause."""

import os

import pytest

from benchmarks.card_flash import CARDS, programmed_pages, received_pages
from tests.rigs.card import JOURNAL, METADATA, PAGE_BYTES, PROGRAMS, memory_card
from tests.rigs.needs import need_programs, need_root
from tests.rigs.recording import HOLLOW_WRITE, Request

MIB = 1 << 20


def write(path, offsets, size_bytes):
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT)
    try:
        for offset in offsets:
            os.pwrite(descriptor, b"x" * size_bytes, offset)
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def test_the_card_names_the_cause_of_each_write(tmp_path):
    need_root()
    need_programs(*PROGRAMS)
    with memory_card(tmp_path, 64 * MIB) as card:
        write(card.path / "untouched", [0], MIB)
        # Page by page, so that the page cache holds no larger pieces to write back whole.
        write(card.path / "scattered", range(0, 16 * MIB, PAGE_BYTES), PAGE_BYTES)
        card.start()
        write(card.path / "deleted", [0], 5 * PAGE_BYTES)
        card.look()
        (card.path / "deleted").unlink()
        write(card.path / "scattered", range(7 * PAGE_BYTES, 16 * MIB, MIB), PAGE_BYTES)
        (card.path / "unsynced").write_bytes(bytes(3 * PAGE_BYTES))
        wear = card.finish()

    files = dict(wear.received_bytes)
    assert 0 < files.pop(JOURNAL) < MIB // 4
    assert 0 < files.pop(METADATA) < MIB // 4
    pages = {name: size_bytes / PAGE_BYTES for name, size_bytes in files.items()}
    assert pages == {"deleted": 5, "scattered": 16, "unsynced": 3}
    assert sum(wear.received_bytes.values()) == received_pages(wear.counted) * PAGE_BYTES


def writes(offsets, length):
    return [Request(HOLLOW_WRITE, offset, length, 0, b"") for offset in offsets]


@pytest.mark.parametrize("card", CARDS)
def test_a_log_that_stops_inside_an_erase_block_costs_only_its_own_pages(card):
    appends = writes(range(MIB // 2, 3 * MIB + MIB // 4, 4 * PAGE_BYTES), 4 * PAGE_BYTES)
    pages = programmed_pages(card, 32 * MIB, [], appends, log=[(0, 32 * MIB // PAGE_BYTES)])
    assert pages == pytest.approx(received_pages(appends), rel=0.05)


def test_scattered_pages_are_charged_the_copying_that_a_simple_card_puts_off():
    pages = (page * 37 % 4096 for page in range(1024))
    scattered = writes((page * PAGE_BYTES for page in pages), PAGE_BYTES)
    assert programmed_pages("nand-fast", 32 * MIB, [], scattered) > 4 * len(scattered)
