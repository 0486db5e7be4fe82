"""What `recover` does with a device and stores: make the best map there is, and name any loss.

The data alone gives the map, where that is provably as late as everything that the old directory
vouches for. Otherwise the map is salvaged from all sources, and the blocks whose bytes are gone
read as errors. Data from another history, such as a restored backup, is whole in itself, and is
taken as it is. Either loss is listed first, needs force, and until then nothing is written.
"""

import dataclasses
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass

import numpy as np

from ftl.core.arrays import NO_NUMBERS, Numbers, byte_ranges
from ftl.core.errors import DamageError, VolumeError
from ftl.core.open_options import OpenOptions
from ftl.core.runtime import InlineRuntime
from ftl.core.units import BLOCK_BYTES, format_size
from ftl.engine import lineage
from ftl.engine.layout import Progress
from ftl.engine.recoverable import Doubt, Rebuilt
from ftl.engine.translating import TranslatingEngine
from ftl.format.catalog import Snapshot
from ftl.format.checksums import DAMAGED
from ftl.format.superblock import EPOCH_SHIFT, Superblocks
from ftl.map.block_map import SAVED_AT_ONCE, BlockMap
from ftl.map.leaf import ADDRESS, CHECKSUM, HOLE, IDS_END
from ftl.volume.assembly import (
    DIRECT,
    Storage,
    is_worn_out,
    refuse_short_device,
    translating_engine,
)
from ftl.volume.snapshots import all_snapshots, log_of
from wal.record import Record
from wal.store import Commit, CorruptError, Store

_INEXACT = (
    "part of the volume's own records is missing, and nothing says which blocks it described, "
    "so some may come back with older contents"
)
_INEXACT_SNAPSHOTS = ", in snapshots too, and the list of snapshots may be an older one"
_WORN_OUT = "the device is worn out; the volume is read-only"
#: Told what becomes of some byte ranges, each an offset and a length: "lost" or "reverted".
Lister = Callable[[str, list[tuple[int, int]]], None]


@dataclass(frozen=True)
class Request:
    force: bool = False
    #: Read every block, even if the map is sound.
    verify: bool = False
    #: The data is known to be of another history than the directory.
    foreign: bool = False
    #: Pass over unreadable records, and give up unreadable blocks. Otherwise they may come back.
    give_up: bool = False
    #: Keep what a damaged record leaves in doubt, though it may be outdated.
    keep_doubtful: bool = False
    progress: Progress = lambda done, total: None
    on_loss: Lister = lambda fate, ranges: None
    #: Called once the losses are accepted, before anything but the new store is written.
    on_accept: Callable[[], None] = lambda: None


@dataclass(frozen=True)
class Outcome:
    warnings: list[str]
    #: Whether `mend` should follow, once the new store has taken the old one's place.
    harmed: bool = False


def rebuild_store(
    superblocks: Superblocks, storage: Storage, old: Store | None, request: Request
) -> Outcome:
    """Waits for I/O. Fills the empty store. `old` is the directory's, and is only read."""
    refuse_short_device(superblocks)
    if superblocks.current.geometry.layout == DIRECT:
        return Outcome([])
    with ExitStack() as engines:
        return _Recovery(superblocks, storage, old, request, engines).run()


def mend(superblocks: Superblocks, storage: Storage, request: Request) -> None:
    """Waits for I/O. Has the device itself record what is lost, so that a later rebuild agrees."""
    runtime = InlineRuntime()
    with closing(translating_engine(superblocks, storage, runtime, OpenOptions())) as engine:
        opening = engine.open(
            lambda: engine.mend(unreadable=request.give_up, progress=request.progress)
        )
        runtime.wait(runtime.spawn(opening))
        runtime.wait(engine.stop())


@dataclass(eq=False)
class _Recovery:
    _superblocks: Superblocks
    _storage: Storage
    _old: Store | None
    _request: Request
    _engines: ExitStack

    def __post_init__(self) -> None:
        self._state = last_state(self._old, self._superblocks.current.volume_id)
        self._old = self._old if self._state else None
        #: Whether an audit has found fault with the volume's own records.
        self._is_faulty = False
        #: Whether it has itself recorded blocks as damaged.
        self._has_dropped = self._looks_closely = False

    def run(self) -> Outcome:
        superblock, request = self._superblocks.current, self._request
        storage, state = self._storage, self._state
        engine = self._engine(storage)
        if not engine.describes_itself:
            return self._keep_map()
        staging = engine.staging
        foreign = (
            request.foreign
            or lineage.data_is_older(state, staging.latest_epoch(), superblock)
            or lineage.has_diverged(state, superblock)
        )
        if foreign:
            storage = dataclasses.replace(storage, staging=bytearray(len(storage.staging)))
            engine, state = self._engine(storage), None
        known = state["layout"] if state else {}
        try:
            rebuilt = self._rebuild(engine, known)
        except OSError:
            if not superblock.stopped:
                raise
            # No parity covers unused space, but the digest can prove that nothing lay there.
            engine, rebuilt = self._rebuild_anew(storage, known, tolerant=True)
            if not rebuilt.exact:
                raise
        if not rebuilt.exact and superblock.has_had_parity:
            self._looks_closely = True
            engine, rebuilt = self._rebuild_anew(storage, known)
        damaged = not rebuilt.exact
        if salvaged := damaged or rebuilt.partial:
            engine = self._with_old_map(storage, self._old if state else None)
            rebuilt = self._salvage(engine)
        watermark = max(rebuilt.watermark, self._settled_watermark(state))
        stopped = state and state["clean"] and state["epoch"] == superblock.epoch

        exact = rebuilt.exact and (stopped or not rebuilt.hidden)
        losses = [self._settle(doubt) for doubt in rebuilt.doubts]
        if foreign:
            losses += self._reverted(engine)
        lost = (
            self._lost(engine, watermark) if salvaged or request.verify or request.give_up else []
        )
        if not exact or (rebuilt.partial and self._is_faulty):
            had_snapshots = (log := log_of(engine)) and log.log.maps.era
            losses.insert(0, _INEXACT + _INEXACT_SNAPSHOTS * bool(had_snapshots))
        if damaged and not losses + lost:
            losses.append("some of the volume's own records are damaged, though no block is lost")
        self._accept(losses := losses + lost)
        if foreign:
            staging.clear()
        if not self._adopt(engine, watermark, rebuilt.epoch):
            return Outcome([*losses, _WORN_OUT])
        return Outcome(losses, harmed=damaged or self._is_faulty or bool(lost))

    def _rebuild_anew(
        self, storage: Storage, known: lineage.State, *, tolerant: bool = False
    ) -> tuple[TranslatingEngine, Rebuilt]:
        """After a try that has left its entries in the store."""
        _empty(storage.store)
        engine = self._engine(storage)
        return engine, self._rebuild(engine, known, tolerant=tolerant)

    def _keep_map(self) -> Outcome:
        """For a layout that cannot do without its map, which decides whatever the data's age."""
        superblock, state = self._superblocks.current, self._state
        engine = self._with_old_map(self._storage, self._old)
        if not (state and engine.commits.number):
            raise VolumeError(
                f"a volume with the {superblock.geometry.layout} layout keeps its map only in "
                "the volume directory, and cannot be rebuilt from its data"
            )
        try:
            lineage.refuse_mismatch(state, engine.staging.latest_epoch(), superblock)
            engine.roll_forward(clean=state["clean"])
            matches = exact = True
        except DamageError:
            matches, exact = False, self._salvage(engine).exact
            exact &= state["epoch"] >= superblock.epoch
        losses = ([] if exact else [_INEXACT]) + self._lost(engine, state["watermark"])
        self._accept(losses)
        if not matches:
            self._adopt(engine, state["watermark"], 0)
        return Outcome(losses)

    def _settle(self, doubt: Doubt) -> str:
        if not doubt.drop:
            return doubt.reason
        if self._request.keep_doubtful:
            return f"{doubt.reason}, and are kept as they are"
        doubt.drop()
        self._has_dropped = True
        return f"{doubt.reason}, and are given up (--keep-doubtful would keep them)"

    def _accept(self, losses: list[str]) -> None:
        if losses and not self._request.force:
            raise DamageError(f"{'; '.join(losses)}; add --force to accept that")
        self._request.on_accept()

    def _adopt(self, engine: TranslatingEngine, watermark: int, last_epoch: int) -> bool:
        """False if the device is worn out."""
        number, last_epoch = engine.commits.number, max(last_epoch, engine.staging.latest_epoch())
        if self._state and not is_worn_out(self._storage.device):
            # If this is interrupted, the old map must look outdated, and not like another copy's.
            last_epoch = max(last_epoch, self._state["epoch"])
        try:
            engine.runtime.wait(engine.runtime.spawn(engine.adopt(watermark, last_epoch)))
        except OSError:
            # With the map committed, only the superblock's new epoch is missing. Opening allows it.
            if is_worn_out(self._storage.device) and engine.commits.number > number:
                return False
            raise
        return True

    def _engine(self, storage: Storage, other: Superblocks | None = None) -> TranslatingEngine:
        options = OpenOptions(read_only=is_worn_out(storage.device))
        engine = translating_engine(other or self._superblocks, storage, InlineRuntime(), options)
        if self._looks_closely and (log := log_of(engine)):
            log.look_closely()
        return self._engines.enter_context(closing(engine))

    def _with_old_map(self, storage: Storage, old: Store | None) -> TranslatingEngine:
        """An engine on a copy of the old store; or on an empty one, if that is damaged."""
        _empty(storage.store)
        with suppress(CorruptError):
            if old:
                _copy(old, storage.store)
            (engine := self._engine(storage)).committer.replay(write_back=False)
            return engine
        _empty(storage.store)
        return self._engine(storage)

    def _rebuild(
        self, engine: TranslatingEngine, known: lineage.State, *, tolerant: bool = False
    ) -> Rebuilt:
        superblock, request = self._superblocks.current, self._request
        return engine.rebuild(
            superblock, known, tolerant=tolerant or request.give_up, progress=request.progress
        )

    def _salvage(self, engine: TranslatingEngine) -> Rebuilt:
        superblock, request = self._superblocks.current, self._request
        return engine.salvage(superblock, tolerant=request.give_up, progress=request.progress)

    def _settled_watermark(self, state: lineage.State | None) -> int:
        """What earlier openings have settled, though no append may say so."""
        superblock = self._superblocks.current
        in_wal = int(state["watermark"]) if state else 0
        if superblock.watermark is not None:
            return max(superblock.watermark, in_wal)
        is_current = state and state["epoch"] >= superblock.epoch
        return in_wal if is_current else superblock.epoch << EPOCH_SHIFT

    def _lost(self, engine: TranslatingEngine, watermark: int) -> list[str]:
        findings = engine.audit(self._request.progress)
        self._is_faulty, losses = bool(findings.faults), []
        newly = findings.newly_damaged_snapshots
        if names := ", ".join(findings.damaged_snapshots if self._has_dropped else newly):
            losses.append(f"parts of the snapshots {names} are lost, and will read as errors")
        damaged = np.array(findings.damaged_blocks, np.int64)
        lost = np.setdiff1d(damaged, _staged_blocks(engine, watermark))
        if not self._has_dropped:
            entries = engine.block_map.get(lost)
            # What is recorded as damaged has been given up before.
            lost = lost[(entries[:, CHECKSUM] != DAMAGED) | (entries[:, ADDRESS] == HOLE)]
        if not len(lost):
            return losses
        self._request.on_loss("lost", byte_ranges(lost, engine.size_bytes))
        size = format_size(len(lost) * BLOCK_BYTES)
        return [
            f"{size} cannot be brought back, and will read as errors until overwritten",
            *losses,
        ]

    def _reverted(self, rebuilt: TranslatingEngine) -> list[str]:
        """What the directory's own history has, and the data's has not."""
        state, superblock = self._state, self._superblocks.current
        storage = Storage(
            self._storage.device, self._old or self._storage.store, bytearray(self._storage.staging)
        )
        # The directory's map is numbered for the size that it knows.
        geometry = own = superblock.geometry
        if state:
            own = geometry.grown(*state.get("shape", lineage.shape_of(geometry.as_created())))
        engine = self._engine(storage, Superblocks(storage.device, superblock.with_geometry(own)))
        data_map, changed, known, gone = rebuilt.block_map, [NO_NUMBERS], False, set()
        end = min(own.blocks, geometry.blocks)
        if state:
            with suppress(CorruptError):
                engine.committer.replay(write_back=False)
                gone = _snapshots(engine) - _snapshots(rebuilt)
                changed.append(_differences(engine.block_map, data_map, end))
                if lineage.shape_of(own) == lineage.shape_of(geometry):
                    self._salvage(engine)
                    changed.append(_differences(engine.block_map, data_map, end))
                    known = state["clean"] and state["epoch"] > superblock.epoch
        changed.append(_staged_blocks(engine, state["watermark"] if state else 0))
        blocks = np.unique(np.concatenate(changed))
        blocks = blocks[blocks < geometry.blocks]
        if len(blocks):
            self._request.on_loss("reverted", byte_ranges(blocks, geometry.size_bytes))
        elif known and not gone:
            return []
        losses = [
            "the data is an earlier or separate copy of the volume, "
            "so what was written since that copy was made is dropped"
        ]
        if gone:
            losses.append(f"it lacks the snapshots {', '.join(sorted(s.name for s in gone))}")
        if own.size_bytes > geometry.size_bytes:
            losses.append(f"the volume goes back to a size of {format_size(geometry.size_bytes)}")
        return losses


def last_state(store: Store | None, volume_id: bytes) -> lineage.State | None:
    """None unless the store is this volume's. A failed read is raised: it may hide a loss."""
    state = None
    with suppress(CorruptError):
        for _, data in store.records() if store else ():
            state = Record.decode(data).state
    return state if state and state.get("volume") == volume_id.hex() else None


def _snapshots(engine: TranslatingEngine) -> set[Snapshot]:
    return set(all_snapshots(engine))


def _staged_blocks(engine: TranslatingEngine, watermark: int) -> Numbers:
    leftovers = engine.staging.leftovers(watermark, engine.geometry.blocks)
    ranges = (np.arange(max(each.zeroed, 1)) + each.block for each in leftovers)
    return np.concatenate([NO_NUMBERS, *ranges])


def _differences(one: BlockMap, other: BlockMap, end: int) -> Numbers:
    found = [NO_NUMBERS]
    for walked, asked in ((one, other), (other, one)):
        for blocks, entries, _ in walked.walk(0, end):
            found.append(blocks[entries[:, CHECKSUM] != asked.get(blocks)[:, CHECKSUM]])
    return np.concatenate(found)


def _empty(store: Store) -> None:
    while numbers := store.leaf_numbers(0, IDS_END, SAVED_AT_ONCE):
        store.commit(Commit(leaves=[(number, b"") for number in numbers]))
    store.commit(Commit(keep_from=1 << 62))


def _copy(source: Store, target: Store) -> None:
    """The records go last and only if all are sound, so that a damaged source leaves none."""
    first = 0
    while numbers := source.leaf_numbers(first, IDS_END, SAVED_AT_ONCE):
        target.commit(Commit(leaves=source.leaves(numbers)))
        first = numbers[-1] + 1
    for record in list(source.records()):
        target.commit(Commit(record))
