"""The simulator can fail: with any one of the engine's ordering rules removed, it says so.

Each sabotage patches the engine at a method's boundary. The runs are seeded, and tried in order.
Only the oracle's verdict on the data is a catch. An exception or a failed request is none.
"""

import dataclasses
import inspect
from contextlib import contextmanager
from unittest.mock import patch

import pytest

from ftl.engine.fetch import Fetcher, fetch
from ftl.engine.stage import Turn
from ftl.engine.staging import Staging
from ftl.engine.translating import TranslatingEngine
from ftl.engine.waiting import WaitingBlocks
from ftl.engine.write import WriteQueue
from ftl.format.checksums import Checksums
from ftl.layouts.direct import DirectEngine
from ftl.layouts.log.core.log import Log
from ftl.layouts.log.layout import LogLayout
from ftl.layouts.log.recovery.recovery import Recovery
from ftl.layouts.log.recovery.scanner import Scanner
from ftl.map.leaf import ADDRESS
from ftl.map.snapshots import SnapshotMaps
from tests.crash.damage import contents
from tests.crash.kinds import DIRECTORY_LOST, KILL, KILL_AND_RECOVER, KINDS, POWER
from tests.crash.oracle import WrongDataError
from tests.crash.simulator import Run, ViolationError

#: Each rule is caught by about one run in twelve or more, so a change of schedule will not hide it.
_MOST_RUNS = 250
_AIMS = {
    "append": {"sites": ("half written",), "mix": {"write_over_zeroes": 20}},
    "_order_after_data": {"sites": ("sync",), "mix": {"write_over_zeroes": 20, "flush": 0.5}},
    "_catch_up": {"mix": {"flush": 30, "write_blocks": 30, "zero": 15, "tick": 0}},
    "escape": {"mix": {"write_forgeries": 10}},
    "settled": {"mix": {"read_slowly": 8}},
    "begin_epoch": {"sites": ("half written",)},
    "add_barrier": {"sites": ("sync",), "mix": {"snapshot": 30, "flush": 0}},
    "unwritten": {"sites": ("commit",), "mix": {"snapshot": 10, "read_snapshot": 100}},
}
#: Survivors wait in their streams only where the cleaner takes several victims in a round.
_KINDS_TO_TRY = {
    "_flush": ["direct"],
    "_drop_outdated": ["log-low-limits"],
    "begin_epoch": ["log-discards"],
    **dict.fromkeys(["add_barrier", "unwritten", "dates_of"], ("snapshots",)),
}
#: Checksums turn what these let through into errors, so they go too, and the oracle sees the data.
_UNCHECKED = {"settled", "unwritten"}
#: This one guards no data, but the proof that a rebuild has all of it.
_FOR_THE_PROOF = "discards wait for the superblock"


def nothing(original, *arguments):
    pass


async def at_once(original, *arguments):
    pass


async def written_but_not_synced(queue):
    goal = queue.added
    while queue.written < goal:
        await queue._health.progress.wait()


def without_sealing(original, layout, *, everything):
    return everything or original(layout, everything=False)


def free_before_the_commit(original, log, **options):
    state = original(log, **options)
    for segment in log.table.end_commit():
        size_bytes = log.space.geometry.segment_bytes
        log._queue._device.discard(segment * size_bytes, size_bytes)
    return state


def move_whatever_the_map_says(original, log, survivors, *more):
    streams = log._streams
    streams.entry[survivors, ADDRESS] = log.current_map().get(streams.block[survivors])[:, ADDRESS]
    return original(log, survivors, *more)


def without_hole_maps(original, log, *arguments, **options):
    if arguments and not any(map(len, arguments[0].values())):
        return original(log, *arguments)
    log._seal_holes = lambda: None
    try:
        return original(log, *arguments, **options)
    finally:
        del log._seal_holes


def release_before_the_write(original, log, batch):
    """Only as a restart sees it: the entries are cleared, and the slots stay in use."""
    original(log, batch)
    staging, slots = log._staging, getattr(batch.payloads, "slots", None)
    if slots is not None and not batch.payloads.loose:
        staging.table["operation"][slots[slots < staging.slot_count]] = 0


def trust_staged_payloads(original, staging, *arguments):
    writes = (staging.table["zeroed"] == 0).nonzero()[0]
    staging.table["checksum"][writes] = Checksums.many(staging.views_of(writes))
    return original(staging, *arguments)


def overwrite_in_place(original, staging, block, data):
    if (slot := staging.index.slot_of(block)) in staging.unsorted:
        staging.views[slot][:] = data
    original(staging, block, data)


def take_the_tail_for_synced(original, queue, *arguments):
    original(queue, *arguments)
    queue.synced = queue.written


def discard_at_once(original, log, epoch):
    original(log, epoch)
    log._discards._postponed = None


def commit_a_lagging_map(original, log, **options):
    log._catch_up = lambda: None
    try:
        return original(log, **options)
    finally:
        del log._catch_up


def superblock_first(original, engine, **options):
    superblocks = engine._superblocks
    current = superblocks.current
    superblocks.write(dataclasses.replace(current, epoch=current.epoch + 1))
    superblocks.current = current
    return original(engine, **options)


def date_as_new(original, maps, ids):
    dates = original(maps, ids)
    dates[:, 0] = maps.era
    return dates


#: The rule: the class and method that keep it, their replacement, and the cuts to try.
RULES = {
    "data is synced before its WAL commit": (
        WriteQueue,
        "sync_in_background",
        lambda _, queue: written_but_not_synced(queue),
        [POWER],
    ),
    "a flush syncs": (
        LogLayout,
        "persist",
        lambda _, layout: written_but_not_synced(layout._log._queue),
        [POWER],
    ),
    "a flush seals what is staged": (LogLayout, "seal", without_sealing, [POWER]),
    "a sync covers only earlier writes": (
        WriteQueue,
        "_note_synced",
        lambda original, queue, count: original(queue, queue.added),
        [POWER],
    ),
    "a recovered tail is synced": (WriteQueue, "__init__", take_the_tail_for_synced, [KILL, POWER]),
    "reuse waits for the commit": (Log, "begin_commit", free_before_the_commit, [POWER]),
    "reuse waits for readers": (Fetcher, "settled", at_once, [KILL]),
    "the cleaner checks the old address": (
        Log,
        "_drop_outdated",
        move_whatever_the_map_says,
        [KILL],
    ),
    "hole maps precede later appends": (Log, "append", without_hole_maps, [KILL]),
    "hole maps precede commits": (
        Log,
        "begin_commit",
        without_hole_maps,
        [POWER, DIRECTORY_LOST],
    ),
    "hole maps wait for earlier writes": (Log, "_order_after_data", nothing, [POWER]),
    "the tail is verified": (Scanner, "is_whole", lambda *_: True, [POWER]),
    "torn appends are erased": (Recovery, "_erase_torn", nothing, [POWER, POWER, DIRECTORY_LOST]),
    "look-alikes are escaped": (
        Checksums,
        "escape",
        lambda _, self, block: block,
        [DIRECTORY_LOST],
    ),
    "staging is replayed from the watermark only": (
        Staging,
        "claim_leftovers",
        lambda original, staging, watermark, blocks: original(staging, 0, blocks),
        [POWER],
    ),
    "the watermark stays below unsealed writes": (
        WaitingBlocks,
        "watermark",
        lambda _, waiting: waiting.staging.last_operation,
        [KILL],
    ),
    "leftovers hold the watermark back": (WaitingBlocks, "keep_unsealed", nothing, [KILL]),
    "staged payloads are verified": (Staging, "claim_leftovers", trust_staged_payloads, [POWER]),
    "a staged block is never overwritten": (Staging, "put", overwrite_in_place, [KILL]),
    "slots are released after their write": (Log, "_append", release_before_the_write, [KILL]),
    "partial writes take turns": (Turn, "__aenter__", at_once, [KILL]),
    "the WAL has an epoch before the superblock": (
        TranslatingEngine,
        "_begin_epoch",
        superblock_first,
        [KILL],
    ),
    "discards wait for the superblock": (
        Log,
        "begin_epoch",
        discard_at_once,
        [KILL, DIRECTORY_LOST],
    ),
    "the map catches up before a commit": (Log, "begin_commit", commit_a_lagging_map, [KILL]),
    "the map catches up before later writes": (Log, "_catch_up", nothing, [KILL]),
    "a catalog block lies between syncs": (WriteQueue, "add_barrier", nothing, [POWER]),
    "unwritten blocks are read from the queue": (WriteQueue, "unwritten", lambda *_: {}, [KILL]),
    "the cleaner's copies keep their dates": (
        SnapshotMaps,
        "dates_of",
        date_as_new,
        [DIRECTORY_LOST],
    ),
    "a direct flush syncs": (DirectEngine, "_flush", at_once, [POWER]),
}


def drop_checksums(monkeypatch):
    """Only for the reads of an open volume: recovery needs them to find torn writes."""

    class Lenient(Checksums):
        def verify(self, blocks, expected):
            return super().verify(blocks, expected)[:0]

    def unchecked(source, checksums, *given, **named):
        return fetch(source, Lenient(checksums.volume_id), *given, **named)

    monkeypatch.setattr("ftl.engine.fetch.fetch", unchecked)


def lost_proof(machine, cause):
    """An engine with all its rules can no longer vouch for the data."""
    return machine.after(DIRECTORY_LOST, 0).rebuild(force=True)


def inquest(machine, cause):
    """After any other failure, an engine with all its rules shows the oracle what can be had."""
    if isinstance(cause, WrongDataError):
        return cause
    if machine.promises.rolling_back:
        return None
    remains = machine.after(KILL_AND_RECOVER, 0)
    remains.rebuild(force=True)
    remains.open()
    try:
        for name, blocks in contents(remains).items():
            for offset, data in blocks.items():
                if data is None:
                    remains.oracle.miss(offset)
                elif name is None:
                    remains.oracle.see(offset, data, binding=False)
        remains.verify()
    except WrongDataError as error:
        return error
    return None


def verdict(monkeypatch, owner, method, sabotage, cuts, runs=_MOST_RUNS, judge=inquest, length=30):
    """The oracle's first, from a run in which the sabotage raised nothing; or else None."""
    original, raised = getattr(owner, method), []

    @contextmanager
    def watched():
        try:
            yield
        except Exception as error:
            raised.append(error)
            raise

    async def awaited(coroutine):
        with watched():
            return await coroutine

    def replacement(*given, **named):
        with watched():
            result = sabotage(original, *given, **named)
        return awaited(result) if inspect.iscoroutine(result) else result

    names = _KINDS_TO_TRY.get(method, ["log-discards", "log-least"])
    for name in names:
        aimed = dataclasses.replace(KINDS[name], cuts=tuple(cuts), **_AIMS.get(method, {}))
        monkeypatch.setitem(KINDS, name, aimed)
    for seed in range(runs):
        raised.clear()
        try:
            with patch.object(owner, method, replacement):
                Run(names[seed % len(names)], seed, length, quick=True).play()
        except ViolationError as violation:
            cause = violation.__cause__
            if not raised and (found := judge(violation.machine, cause)):
                print(f"seed {seed}: {found}")
                return found
            print(f"seed {seed}, no verdict: {cause!r}, {raised}")
    return None


@pytest.mark.slow
@pytest.mark.parametrize("rule", RULES)
def test_removing_a_rule_is_caught(rule, monkeypatch):
    if RULES[rule][1] in _UNCHECKED:
        drop_checksums(monkeypatch)
    judge = lost_proof if rule == _FOR_THE_PROOF else inquest
    assert verdict(monkeypatch, *RULES[rule], judge=judge)


@pytest.mark.parametrize("owner, method", [(Fetcher, "settled"), (WriteQueue, "unwritten")])
def test_dropping_checksums_alone_is_no_catch(owner, method, monkeypatch):
    drop_checksums(monkeypatch)
    assert not verdict(
        monkeypatch, owner, method, lambda call, *given: call(*given), [KILL], 1, length=4
    )


def misfit(original, *arguments):
    raise IndexError


async def late_misfit(original, *arguments):
    raise IndexError


def break_the_engine(original, engine, *arguments):
    """It fits, but gives the engine something that it cannot use."""
    return object()


@pytest.mark.parametrize("sabotage", [misfit, late_misfit, break_the_engine])
def test_an_exception_is_no_catch(sabotage, monkeypatch, capsys):
    owner, method, _, cuts = RULES["a flush syncs"]
    assert not verdict(monkeypatch, owner, method, sabotage, cuts, runs=3)
    assert "no verdict" in capsys.readouterr().out
