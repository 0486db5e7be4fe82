"""What `benchmarks.speed` measures, and the ratio to the last release that each row aims for."""

from collections.abc import Callable
from dataclasses import dataclass

from benchmarks import states
from benchmarks.fio import LARGE_READS, LARGE_WRITES, RANDOM_WRITES, UNIFORM


@dataclass(frozen=True)
class Row:
    title: str
    job: tuple[str, ...]
    state: Callable = states.empty
    slow_disk: bool = False
    cold_cache: bool = False
    #: Before each turn, the whole volume is read once.
    warm_cache: bool = False
    #: The job ends after one pass over the volume, however long that takes.
    one_pass: bool = False
    #: Before each turn, every block of the log is written again in random order.
    scatters: bool = False
    target: float = 0.95


_WRITES = (*RANDOM_WRITES, UNIFORM, "--end_fsync=1")
_FLUSHED = (*_WRITES, "--fsync=256")
_LARGE_WRITES = (*LARGE_WRITES, "--end_fsync=1")
_READS = ("--rw=randread", "--bs=4k", "--iodepth=32", UNIFORM)

ROWS = {
    "write": Row("4 KiB random writes, depth 32", _WRITES),
    "write-full": Row("the same, full and cleaning", _WRITES, states.overwritten),
    "write-flush": Row("the same, fresh, flush every 32", (*_WRITES, "--fsync=32"), target=1.4),
    "write-sync": Row(
        "4 KiB write and flush, depth 1", (*_WRITES, "--iodepth=1", "--fsync=1"), target=1.5
    ),
    "read": Row("4 KiB random reads, warm", _READS, states.filled, warm_cache=True),
    "large-write": Row(
        "1 MiB writes, one pass over data",
        _LARGE_WRITES,
        states.filled,
        warm_cache=True,
        one_pass=True,
    ),
    "large-read": Row("1 MiB reads, warm", LARGE_READS, states.filled, warm_cache=True),
    "large-read-scattered": Row(
        "the same, of random writes", LARGE_READS, states.scattered, warm_cache=True
    ),
    "slow-write": Row("slow disk: random writes, flush every 256", _FLUSHED, slow_disk=True),
    "slow-full": Row(
        "slow disk: the same, full and cleaning", _FLUSHED, states.overwritten, slow_disk=True
    ),
    "slow-full-cold": Row(
        "slow disk: the same, with nothing cached at first",
        _FLUSHED,
        states.overwritten,
        slow_disk=True,
        cold_cache=True,
    ),
    "slow-large-full": Row(
        "slow disk: 1 MiB sequential writes, full",
        _LARGE_WRITES,
        states.filled,
        slow_disk=True,
        one_pass=True,
    ),
    "slow-large-aged": Row(
        "slow disk: the same, over what was written at random",
        _LARGE_WRITES,
        states.filled,
        slow_disk=True,
        one_pass=True,
        scatters=True,
    ),
    "slow-cold-read": Row(
        "slow disk: cold reads in order of random writes",
        LARGE_READS,
        states.scattered,
        slow_disk=True,
        cold_cache=True,
    ),
    "slow-cold-read-defrag": Row(
        "slow disk: the same, after defrag",
        LARGE_READS,
        states.defragmented,
        slow_disk=True,
        cold_cache=True,
    ),
}
