"""Compresses waiting blocks, after they have their streams and before they are sealed.

A batch goes to a worker, and its blocks wait in a stream of their own meanwhile. A few blocks are
compressed at once, since waking a worker would cost a small flush more than that.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import compress

import numpy as np

from ftl.core.arrays import Numbers
from ftl.core.buffers import block_views
from ftl.core.runtime import Future, Lane, Runtime, Signal
from ftl.core.units import BLOCK_BYTES, divide_up
from ftl.engine.staging import Staged
from ftl.format.checksums import Checksums
from ftl.format.codecs import CODECS, Codec, look_compressible, looks_compressible
from ftl.format.frames import SAVED_BYTES, ZEROES_FORM, Forms, pack
from ftl.layouts.log.streams import COMPRESSING, Streams
from ftl.map.leaf import CHECKSUM

log = logging.getLogger(__name__)

_INLINE_BLOCKS = 48
#: From this many blocks on, NumPy guesses faster than a loop does.
_GUESSED_TOGETHER = 12
_BLOCKS_PER_JOB = 512
#: A few frames among raw blocks slow down sealing, cleaning and reading all of them. So a batch
#: that would shrink by less than this stays as it is.
_LEAST_SAVING = 1 / 64
#: A long batch is judged by every seventh block.
_PROBE_STEP, _LEAST_PROBES = 7, 128
#: A few are tried first where less than this share looks compressible, or a job has saved nothing.
_SURE_SHARE, _TRIALS = 1 / 4, 16
_ZEROES = bytes(BLOCK_BYTES)
_ZEROES_CHECKSUM = Checksums.one(_ZEROES)
_Packed = tuple[list[int], list[bytes]]


@dataclass(eq=False)
class Compressor:
    #: None if compression is off.
    _codec: Codec | None
    _waiting: Streams
    _runtime: Runtime
    _progress: Signal

    def __post_init__(self) -> None:
        self._staging = self._waiting.staging
        self._volume_id = self._staging.checksums.volume_id
        self._in_vain = self._thorough = False

    @contextmanager
    def doing_its_best(self) -> Iterator[None]:
        """Meanwhile blocks shrink as far as they can, whatever the setting and the cost."""
        codec, self._codec, self._thorough = self._codec, CODECS["zstd"], True
        try:
            yield
        finally:
            self._codec, self._thorough = codec, False

    @property
    def is_busy(self) -> bool:
        return bool(self._waiting.counts[COMPRESSING])

    def submit(self, slots: Numbers) -> None:
        """Takes client slots that have just been sorted."""
        if not (self._codec and len(slots)):
            return
        waiting, payloads = self._waiting, self._staging.payloads
        zeroes = waiting.entry[slots, CHECKSUM] == _ZEROES_CHECKSUM
        if zeroes.any():
            zeroes[zeroes] = ~payloads[slots[zeroes]].view(np.uint64).any(axis=1)
            waiting.regroup(slots[zeroes], waiting.stream.take(slots[zeroes]), ZEROES_FORM)
            slots = slots[~zeroes]
        probes = slots[::_PROBE_STEP] if len(slots) > _PROBE_STEP * _LEAST_PROBES else slots
        likely = probes[look_compressible(payloads, probes)]
        if len(slots) > _INLINE_BLOCKS and not self._thorough:
            if not self._pays(self._codec, likely, len(likely) / len(probes)):
                return
            self._in_vain = False
        slots = likely if probes is slots else slots[look_compressible(payloads, slots)]
        for start in range(0, len(slots), _BLOCKS_PER_JOB):
            part = slots[start : start + _BLOCKS_PER_JOB]
            streams = waiting.stream.take(part).astype(np.int64)
            if len(slots) <= _INLINE_BLOCKS:
                self._keep(part, streams, *self._pack(self._codec, part))
            else:
                waiting.regroup(part, COMPRESSING, 0)
                job = self._runtime.run(Lane.COMPRESS, partial(self._pack, self._codec, part))
                job.when_done(partial(self._finish, part, streams, waiting.arrival.take(part)))

    def compress_now(self, staged: list[Staged]) -> tuple[Forms, list[bytes]] | None:
        """The forms and frames for a small flush, or None if all its blocks stay as they are."""
        if not self._codec:
            return None
        views = self._staging.views
        if not (tried := self._likely([slot for _, slot, _ in staged])):
            return None
        forms, frames = [0] * len(staged), [b""] * len(staged)
        packed = pack(self._codec, [views[staged[index][1]] for index in tried], self._volume_id)
        for index, form, frame in zip(tried, *packed, strict=True):
            _, slot, checksum = staged[index]
            is_zeroes = checksum == _ZEROES_CHECKSUM and bytes(views[slot]) == _ZEROES
            forms[index], frames[index] = (ZEROES_FORM, b"") if is_zeroes else (form, frame)
        return (np.array(forms, np.uint16), frames) if any(forms) else None

    def _likely(self, slots: list[int]) -> list[int]:
        """The indices of those that look compressible."""
        if len(slots) < _GUESSED_TOGETHER:
            views = self._staging.views
            return [at for at, slot in enumerate(slots) if looks_compressible(views[slot])]
        return look_compressible(self._staging.payloads, np.array(slots)).nonzero()[0].tolist()

    def _pays(self, codec: Codec, likely: Numbers, share: float) -> bool:
        """Whether to compress a batch of which this share looks as compressible as these."""
        if share < _LEAST_SAVING:
            return False
        if share >= _SURE_SHARE and not self._in_vain:
            return True
        forms, _ = self._pack(codec, likely[:: divide_up(len(likely), _TRIALS)])
        return bool(share * SAVED_BYTES.take(forms).mean() >= _LEAST_SAVING * BLOCK_BYTES)

    def _pack(self, codec: Codec, slots: Numbers) -> _Packed:
        """From a copy, because a slot whose block is outdated meanwhile may be filled anew."""
        copy = self._staging.payloads.take(slots, axis=0)
        return pack(codec, block_views(copy.reshape(-1).data), self._volume_id)

    def _finish(
        self, slots: Numbers, streams: Numbers, arrivals: Numbers, job: Future[_Packed]
    ) -> None:
        waiting = self._waiting
        kept = (waiting.stream.take(slots) == COMPRESSING) & (
            waiting.arrival.take(slots) == arrivals
        )
        if job.error:
            log.warning("compressing failed, so some blocks are stored as they are: %r", job.error)
            waiting.regroup(slots[kept], streams[kept], 0)
        else:
            forms, frames = job.result()
            self._in_vain |= len(forms) > _INLINE_BLOCKS and not any(forms)
            if not kept.all():
                forms, frames = list(compress(forms, kept)), list(compress(frames, kept))
            self._keep(slots[kept], streams[kept], forms, frames)
        self._progress.notify()

    def _keep(
        self, slots: Numbers, streams: Numbers, forms: list[int], frames: list[bytes]
    ) -> None:
        self._waiting.frames[slots] = np.fromiter(frames, object, len(frames))
        self._waiting.regroup(slots, streams, forms)
