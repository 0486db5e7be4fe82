"""What the log's own summaries list, against what was written."""

from collections import Counter
from contextlib import closing

import numpy as np
import pytest

from ftl.core.open_options import OpenOptions
from ftl.core.units import BLOCK_BYTES, KIB, MIB
from ftl.format.summary import Summary, encode_summary
from ftl.layouts.log.core import appender
from ftl.map.leaf import ADDRESS, HOLE
from ftl.volume.create_options import CreateOptions
from nbdseq.replay.player import Player
from nbdseq.traces import FLUSH, TRIM, WRITE, Requests

BLOCKS = 2048


def play(monkeypatch, count, placement, absorb):
    """Skewed writes, with some trims and flushes. Returns the writes, and the blocks logged."""
    settings = CreateOptions(8 * MIB, 0.4, 128 * KIB)
    draw = np.random.default_rng(1)
    operations = draw.choice([WRITE, TRIM, FLUSH], count, p=[0.985, 0.01, 0.005]).astype(np.uint8)
    blocks = (BLOCKS * draw.random(count) ** 3).astype(np.int64)
    logged, places = Counter(), {}

    def noting(volume_id, *fields):
        encoded = encode_summary(volume_id, *fields)
        summary = Summary.decode_copy(encoded, 0, volume_id)
        for address, block in enumerate(summary.blocks.tolist(), summary.address + 1):
            logged[block] += 1
            places[address] = block
        return encoded

    monkeypatch.setattr(appender, "encode_summary", noting)
    with closing(Player(settings, OpenOptions(placement=placement), absorb=absorb)) as player:
        player.play(Requests(operations, blocks * BLOCK_BYTES, BLOCK_BYTES * (operations != FLUSH)))
        player.flush()
        addresses = player.engine.block_map.get(np.arange(BLOCKS))[:, ADDRESS].tolist()
        counters, live_bytes = player.engine.counters, player.engine.gauges()["live_bytes"]

    last = dict(zip(blocks[operations != FLUSH], operations[operations != FLUSH], strict=True))
    mapped = {block: address for block, address in enumerate(addresses) if address != HOLE}
    assert mapped.keys() == {block for block in last if last[block] == WRITE}
    assert all(places[address] == block for block, address in mapped.items())
    assert live_bytes == (len(mapped) + 1) * BLOCK_BYTES  # And one hole map.
    logged = Counter({block: logged[block] for block in logged if block < BLOCKS})
    return Counter(blocks[operations == WRITE].tolist()), logged, counters


@pytest.mark.parametrize("absorb", [False, True])
def test_each_write_is_logged_once_unless_it_is_absorbed(monkeypatch, absorb):
    written, logged, counters = play(monkeypatch, 1500, "interval", absorb)
    assert not counters.cleaner_moved_bytes
    assert (logged == written) == (counters.absorbed_blocks == 0) == (not absorb)


@pytest.mark.parametrize("placement", ["interval", "sepbit", "sfs", "none"])
def test_outdated_versions_are_cleaned_as_garbage(monkeypatch, placement):
    written, logged, counters = play(monkeypatch, 12000, placement, absorb=False)
    assert counters.cleaner_moved_bytes and not counters.absorbed_blocks
    assert logged.total() == written.total() + counters.cleaner_moved_bytes // BLOCK_BYTES
