"""All that the simulator knows of the engine's insides, apart from the sabotages of the rules."""

import numpy as np

from ftl.engine import staging
from ftl.format.frames import DELTA
from ftl.layouts.log.cleaner.cleaner import Phase
from ftl.map.leaf import ADDRESS, CHECKSUM, FRAME
from ftl.volume.snapshots import log_of

# Constants to lower, by dotted name, so that a small volume reaches them.

#: Checkpoints of several commits, a tail of 8 segments, and zeroing in several pieces.
LOW_LIMITS = {
    "ftl.engine.commit.SAVED_AT_ONCE": 1,
    "ftl.engine.commit._CHANGES_PER_COMMIT": 64,
    "ftl.engine.stage.ZEROED_AT_ONCE": 64,
    "ftl.engine.stage.PIECES_AT_ONCE": 2,
    "ftl.layouts.log.budget.GIB": 0,
}
#: Of free space, and of writes that wait for the disk.
KEEP_LITTLE = {
    "ftl.layouts.log.core.discards._KEPT_BYTES": 1,
    "ftl.engine.pace._LEAST_BACKLOG_BYTES": 192 << 10,
    "ftl.engine.pace._LEAST_PIECE_BYTES": 64 << 10,
    "ftl.engine.pace._LEAST_MEASURED_BYTES": 1 << 40,
    "ftl.layouts.log.compress._INLINE_BLOCKS": 8,
}
PROMPT_PARITY = {"ftl.layouts.log.healing.healer.STRIPE_SECONDS": 1}
ALL_SCATTERED = {"ftl.layouts.log.scatter._USUAL_PIECES": -100}
SMALL_CHUNKS = {
    "ftl.layouts.log.cleaner.evacuator.CHUNK_BLOCKS": 256,
    "ftl.layouts.log.streams.CHUNK_BLOCKS": 256,
}
#: Merging and rolling back take several steps, with commits between them.
SMALL_STEPS = {"ftl.map.snapshots.STEP_LEAVES": 1, "ftl.engine.commit._CHANGES_PER_COMMIT": 16}
SMALL_CATALOG_BLOCKS = {"ftl.format.catalog._FULL_BYTES": 200, "ftl.map.snapshots._FEW_LEAVES": 1}


def audit(engine):
    return engine.audit()


def runs_in_staging(frame, engine):
    code = frame.f_code
    if code.co_filename != staging.__file__ or code.co_name.startswith("<"):
        return False
    return bool(engine) and frame.f_locals.get("self") is engine.staging


def activities(engine):
    """What it is in the middle of."""
    committer, log = getattr(engine, "committer", None), log_of(engine)
    doing = {
        "a deletion": log and log.log.maps.deleted,
        "a checkpoint": committer and committer._checkpoint_number,
        "growth": log and log.growth._turn.taken,
        "cleaning": log and log.cleaner.phase is Phase.RUNNING,
    }
    return [activity for activity, now in doing.items() if now]


def has_deltas(engine):
    """Whether the latest append has any, which is told without touching the map."""
    last = (log := log_of(engine)) and log.log._appender.last_summary()
    return bool(last and last.forms is not None and (last.forms & DELTA).any())


def covered(engine):
    """The segments with live blocks whose every append has its parity on the device."""
    log = log_of(engine).log
    segments = np.flatnonzero(log.table.has_parity & (log.table.live > 0)).tolist()
    heads = {head.segment: head for head in log.space.heads.all()}
    ended = (at for at in segments if at not in heads or not heads[at].lacks_trailer)
    return {at for at in ended if at and not log.is_writing}


def unrecorded_hole(engine):
    """A block that is a hole, though the hole map on the device does not say so."""
    if not (engine := log_of(engine)):
        return None
    holes, block_map, queue = engine.log._holes, engine.block_map, engine._queue
    for blocks, entries, _ in block_map.walk(holes.first_block, holes.end_block):
        for block, entry in zip(blocks.tolist(), entries, strict=True):
            if block in holes.due or queue.will_write(entry[[ADDRESS]]):
                continue
            stored = (entry[[column]] for column in (ADDRESS, FRAME, CHECKSUM))
            for bitmap in engine._scanner.verified(*stored) or ():
                first, recorded = holes.decode(block, bitmap)
                _, actual = holes.decode(block, holes.render(np.array([block]))[0])
                if len(lacking := (actual & ~recorded).nonzero()[0]):
                    return first + int(lacking[0])
    return None
