"""Compresses waiting blocks, after they have their streams and before they are sealed.

A batch goes to a worker, and its blocks wait in a stream of their own meanwhile. A few blocks are
compressed at once, since waking a worker would cost a small flush more than that.
"""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ftl.core.arrays import NO_NUMBERS, Mask, Numbers
from ftl.core.buffers import aligned_bytes, block_views
from ftl.core.runtime import Future, Lane, Runtime, Signal
from ftl.core.units import BLOCK_BYTES, divide_up
from ftl.format.checksums import Checksums
from ftl.format.codecs import CODECS, Codec, compressible_among, look_compressible
from ftl.format.frames import SAVED_BYTES, ZEROES_FORM, pack
from ftl.layouts.log.deltas import DeltaSearch, Packed, Searched
from ftl.layouts.log.streams import COMPRESSING, Streams
from ftl.map.leaf import CHECKSUM

log = logging.getLogger(__name__)

_INLINE_BLOCKS = 48
_BLOCKS_PER_JOB, _SEARCHED_PER_JOB = 512, 64
#: A few frames among raw blocks slow down sealing, cleaning and reading all of them. So a batch
#: that would shrink by less than this stays as it is.
_LEAST_SAVING = 1 / 64
#: A long batch is judged by every seventh block.
_PROBE_STEP, _LEAST_PROBES = 7, 128
#: A few are tried first where less than this share looks compressible, or a job has saved nothing.
_SURE_SHARE, _TRIALS = 1 / 4, 16
_ZEROES = bytes(BLOCK_BYTES)
_ZEROES_CHECKSUM = Checksums.one(_ZEROES)


class _Done(NamedTuple):
    forms: list[int]
    frames: list[bytes]
    searched: Searched | None


@dataclass(eq=False)
class Compressor:
    #: None if compression is off.
    codec: Codec | None
    _search: DeltaSearch
    _flush_stream: int
    _waiting: Streams
    _runtime: Runtime
    _progress: Signal

    def __post_init__(self) -> None:
        self._staging = self._waiting.staging
        self._volume_id = self._staging.checksums.volume_id
        self._in_vain = self._thorough = False
        #: Jobs are numbered as they are submitted, and those up to the second do not search.
        self._job_count = self._called_off_count = 0

    @contextmanager
    def doing_its_best(self) -> Iterator[None]:
        """Meanwhile blocks shrink as far as they can, whatever the setting and the cost."""
        codec, self.codec, self._thorough = self.codec, CODECS["zstd"], True
        try:
            yield
        finally:
            self.codec, self._thorough = codec, False

    @property
    def is_busy(self) -> bool:
        return bool(self._waiting.counts[COMPRESSING])

    def submit(self, slots: Numbers) -> None:
        """Takes client slots that have just been sorted."""
        if not (self.codec and len(slots)):
            return
        waiting, payloads = self._waiting, self._staging.payloads
        self._search.unflushed_count += len(slots)
        zeroes = waiting.entry[slots, CHECKSUM] == _ZEROES_CHECKSUM
        if zeroes.any():
            zeroes[zeroes] = ~payloads[slots[zeroes]].view(np.uint64).any(axis=1)
            waiting.regroup(slots[zeroes], waiting.stream.take(slots[zeroes]), ZEROES_FORM)
            slots = slots[~zeroes]
        tried, searches = self._worth_trying(self.codec, slots), self._search.has_time()
        # Noise may have a near copy too.
        slots, step = (slots, _SEARCHED_PER_JOB) if searches else (tried, _BLOCKS_PER_JOB)
        for start in range(0, len(slots), step):
            part = slots[start : start + step]
            streams = waiting.stream.take(part).astype(np.int64)
            chosen = np.isin(part, tried).nonzero()[0].tolist() if searches else None
            self._job_count += 1
            job = partial(self._work, self.codec, part, chosen, self._job_count)
            if len(slots) <= _INLINE_BLOCKS:
                self._keep(part, streams, np.ones(len(part), bool), job())
            else:
                waiting.regroup(part, COMPRESSING, 0)
                finish = partial(self._finish, part, streams, waiting.arrival.take(part))
                self._runtime.run(Lane.COMPRESS, job).when_done(finish)

    def compress_now(self, slots: Sequence[int], checksums: Sequence[int]) -> Packed | None:
        """For a small flush. None if its blocks stay as they are."""
        if not self.codec:
            return None
        blocks = list(map(self._staging.views.__getitem__, slots))
        tried, searches = compressible_among(blocks), self._search.has_time()
        if not (tried or searches):
            return None
        forms, frames = self._pack_some(self.codec, blocks, tried)
        for index in tried if _ZEROES_CHECKSUM in checksums else ():
            if checksums[index] == _ZEROES_CHECKSUM and bytes(blocks[index]) == _ZEROES:
                forms[index], frames[index] = ZEROES_FORM, b""
        if searches:
            searched = self._search.search(blocks, forms)
            return Packed(forms, frames, self._search.pay_for(searched, waited=True))
        return Packed(forms, frames) if any(forms) else None

    def call_off_searches(self) -> None:
        """Those that no worker has begun."""
        self._called_off_count = self._job_count

    def note_flush(self) -> None:
        self._search.unflushed_count = 0

    def _worth_trying(self, codec: Codec, slots: Numbers) -> Numbers:
        payloads = self._staging.payloads
        probes = slots[::_PROBE_STEP] if len(slots) > _PROBE_STEP * _LEAST_PROBES else slots
        likely: Numbers = probes[look_compressible(payloads, probes)]
        if len(slots) > _INLINE_BLOCKS and not self._thorough:
            if not self._pays(codec, likely, len(likely) / len(probes)):
                return NO_NUMBERS
            self._in_vain = False
        return likely if probes is slots else slots[look_compressible(payloads, slots)]

    def _pays(self, codec: Codec, likely: Numbers, share: float) -> bool:
        """Whether to compress a batch of which this share looks as compressible as these."""
        if share < _LEAST_SAVING:
            return False
        if share >= _SURE_SHARE and not self._in_vain:
            return True
        forms = self._work(codec, likely[:: divide_up(len(likely), _TRIALS)], None).forms
        return bool(share * SAVED_BYTES.take(forms).mean() >= _LEAST_SAVING * BLOCK_BYTES)

    def _work(
        self, codec: Codec, slots: Numbers, tried: list[int] | None, number: int = 0
    ) -> _Done:
        """Compress them all, or else compress the `tried` ones and search all for deltas.

        From a copy, because a slot whose block is outdated meanwhile may be filled anew.
        """
        copy = np.frombuffer(aligned_bytes(len(slots) * BLOCK_BYTES), np.uint8)
        copy = self._staging.payloads.take(slots, 0, copy.reshape(-1, BLOCK_BYTES), "clip")
        blocks = block_views(copy.reshape(-1).data)
        if tried is None:
            return _Done(*pack(codec, blocks, self._volume_id), None)
        forms, frames = self._pack_some(codec, blocks, tried)
        if number <= self._called_off_count:
            return _Done(forms, frames, None)
        return _Done(forms, frames, self._search.search([copy.data], forms))

    def _pack_some(
        self, codec: Codec, blocks: list[memoryview], tried: list[int]
    ) -> tuple[list[int], list[bytes]]:
        if len(tried) == len(blocks):
            return pack(codec, blocks, self._volume_id)
        forms, frames = [0] * len(blocks), [b""] * len(blocks)
        if tried:
            packed = pack(codec, [blocks[index] for index in tried], self._volume_id)
            for index, form, frame in zip(tried, *packed, strict=True):
                forms[index], frames[index] = form, frame
        return forms, frames

    def _finish(
        self, slots: Numbers, streams: Numbers, arrivals: Numbers, job: Future[_Done]
    ) -> None:
        waiting = self._waiting
        kept = (waiting.stream.take(slots) == COMPRESSING) & (
            waiting.arrival.take(slots) == arrivals
        )
        if job.error:
            log.warning("compressing failed, so some blocks are stored as they are: %r", job.error)
            waiting.regroup(slots[kept], streams[kept], 0)
        else:
            done = job.result()
            self._in_vain |= len(slots) > _INLINE_BLOCKS and not any(done.forms)
            self._keep(slots, streams, kept, done)
        self._progress.notify()

    def _keep(self, slots: Numbers, streams: Numbers, kept: Mask, done: _Done) -> None:
        waiting, slots = self._waiting, slots[kept]
        if done.searched:
            sketches = self._search.pay_for(done.searched)
            waiting.sketches[slots] = np.fromiter(sketches, object, len(kept))[kept]
            # A delta is worth more than the right stream, and valid only beside its bases.
            streams[[bool(each and each.form) for each in sketches]] = self._flush_stream
        waiting.frames[slots] = np.fromiter(done.frames, object, len(kept))[kept]
        waiting.regroup(slots, streams[kept], np.array(done.forms)[kept])
