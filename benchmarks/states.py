"""The states that a contender is put into before it is measured.

Each returns the cleaning amplification that nbdseq settled at, where that applies.
"""

from benchmarks import fio
from benchmarks.contenders import CEILING, VOLUMES, amplification, written_and_moved
from tests.rigs.server import nbdseq

_SETTLED_WITHIN = 0.05
_MOST_HALF_PASSES = 16


def empty(contender, size_bytes):
    """A new sparse file, or a new volume."""


def filled(contender, size_bytes):
    """Written once in order, and still in the page cache."""
    if contender.name != CEILING:
        fio.run_on(contender, *fio.LARGE_WRITES)


def scattered(contender, size_bytes):
    """Every block written once, in random order."""
    if contender.name != CEILING:
        fio.run_on(contender, *fio.RANDOM_WRITES)


def defragmented(contender, size_bytes):
    """The same, and then put in order while it is served. That is not timed."""
    scattered(contender, size_bytes)
    if contender.name in VOLUMES:
        contender.settle()
        nbdseq("defrag", contender.server.volume, timeout=3600)


def overwritten(contender, size_bytes):
    """Full, and overwritten at random until the cleaner's share of the work stops changing."""
    filled(contender, size_bytes)
    # Large writes leave large folios in the page cache, and 4 KiB writes into those are several
    # times slower. So drop them, and let 4 KiB writes bring every block back in.
    contender.evict()
    scattered(contender, size_bytes)
    if contender.name not in VOLUMES:
        return None
    previous = 0
    for _ in range(_MOST_HALF_PASSES):
        before = written_and_moved(contender.server)
        fio.run_on(contender, *fio.RANDOM_WRITES, fio.UNIFORM, f"--io_size={size_bytes // 2}")
        latest = amplification(before, written_and_moved(contender.server))
        if abs(latest - previous) < _SETTLED_WITHIN * latest:
            break
        previous = latest
    return latest
