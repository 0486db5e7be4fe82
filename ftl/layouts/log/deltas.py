"""Looks for deltas while there is time for it, in the segment that takes the flushes.

The search comes before a block has its place. So every block keeps the frame that it has alone,
and its delta is used only if the append then goes to the segment of its bases.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

from ftl.core.runtime import Runtime
from ftl.core.units import KIB
from ftl.devices.base import Buffer
from ftl.format.frames import DELTA, MOST_LISTED, ZEROES_FORM, alone_bytes
from ftl.layouts.log.bases import Bases, Sketch

#: The share of the time that the search may take, and how much of it can be saved up.
_SHARE, _MOST_SECONDS = 1 / 4, 0.4
#: Once that is spent, this much is saved up first: a search finds only blocks that were searched.
_RESUME_SECONDS = 0.1
#: A search is charged several times its cost if a small flush waits for it, and many times if it
#: saves less than `_FRUITFUL_BYTES` on each block, or if such flushes come too fast for all to
#: be searched.
_WAITED_CHARGE, _FRUITLESS_CHARGE, _FRUITFUL_BYTES = 4, 16, 256
#: Small flushes come too fast once so many in a row have cost more than the time between them.
_OUTRUNNING_FLUSHES = 32
#: Blocks that come so long after the last flush are no database's, and count as fruitless too.
_BULK_BLOCKS = 4096
#: A gain is remembered up to this, since the blocks that later ones refer to save nothing.
_MOST_GAIN_BYTES = 256 * KIB
#: While it is fruitless, it gets only short turns, which have few bases. So a smaller gain on each
#: block earns it a new start, and little is held against it.
_PROMISING_BYTES, _MOST_LOSS_BYTES = 64, 32 * KIB


@dataclass(slots=True)
class Packed:
    """The forms and frames that some blocks have alone, and their sketches if they have any."""

    forms: list[int]
    frames: list[bytes]
    sketches: Sequence[Sketch | None] = ()

    def forms_in(self, generation: int | None, start: int, end: int) -> list[int]:
        """For an append to the segment of this generation. One more than it can list will do."""
        forms = self.forms[start : (end := min(end, start + MOST_LISTED + 1))]
        for index, sketch in enumerate(self.sketches[start:end]):
            if sketch and sketch.form and sketch.generation == generation:
                forms[index] = sketch.form
        return forms

    def frames_for(self, forms: list[int], start: int) -> list[bytes]:
        frames = []
        for index, form in enumerate(forms, start):
            if form & DELTA:
                frames.append(cast(Sketch, self.sketches[index]).frame)
            elif form > ZEROES_FORM:
                frames.append(self.frames[index])
        return frames


class Searched(NamedTuple):
    sketches: list[Sketch | None]
    cost_seconds: float


@dataclass(eq=False)
class DeltaSearch:
    _runtime: Runtime
    _segment_bytes: int
    _volume_id: bytes
    #: False if the volume's setting is another.
    is_on: bool

    def __post_init__(self) -> None:
        self._bases = Bases(0, self._segment_bytes, self._volume_id)
        self._saved_seconds, self._saved_at = _MOST_SECONDS, self._runtime.now()
        self._needed_seconds, self._charge = 0.0, 1
        #: Whether the time has run out since it was last saved up in full.
        self._is_outrun = False
        #: What was saved up after the last small flush, and how many in a row have lessened that.
        self._saved_before, self._draining_count = 0.0, 0
        #: What the latest searches have saved beyond being fruitful.
        self._gain_bytes = 0
        #: Blocks that clients have written since the last flush.
        self.unflushed_count = 0

    def has_time(self) -> bool:
        if not self.is_on:
            return False
        now = self._runtime.now()
        earned = (now - self._saved_at) * _SHARE
        self._saved_seconds, self._saved_at = min(self._saved_seconds + earned, _MOST_SECONDS), now
        has_time = self._saved_seconds > self._needed_seconds
        self._needed_seconds = 0 if has_time else _RESUME_SECONDS
        self._is_outrun = not has_time or (self._is_outrun and self._saved_seconds < _MOST_SECONDS)
        return has_time

    def search(self, blocks: Sequence[Buffer], forms: list[int]) -> Searched:
        """On any thread."""
        began = self._runtime.cpu_seconds()
        sketches = self._bases.search(blocks, forms)
        return Searched(sketches, self._runtime.cpu_seconds() - began)

    def pay_for(self, searched: Searched, *, waited: bool = False) -> list[Sketch | None]:
        sketches = searched.sketches
        self._note_gain(sketches)
        is_fruitful = self._gain_bytes >= 0 and self.unflushed_count <= _BULK_BLOCKS
        pays = is_fruitful and not (waited and self._is_outrun)
        self._charge = (_WAITED_CHARGE if waited else 1) if pays else _FRUITLESS_CHARGE
        self._saved_seconds -= searched.cost_seconds * self._charge
        if waited:
            is_draining = self._saved_seconds < self._saved_before
            self._draining_count = self._draining_count + 1 if is_draining else 0
            if self._draining_count >= _OUTRUNNING_FLUSHES:
                # The rest would only slow down a few more of them.
                self._saved_seconds = min(0.0, self._saved_seconds)
            self._saved_before = self._saved_seconds
        return sketches

    def _note_gain(self, sketches: list[Sketch | None]) -> None:
        gain_bytes = self._gain_bytes
        gain_bytes += sum([_gain_bytes(each) for each in sketches if each and each.form])
        if self._gain_bytes >= 0:
            gain_bytes -= _FRUITFUL_BYTES * len(sketches)
        elif (gain_bytes := gain_bytes - _PROMISING_BYTES * len(sketches)) >= 0:
            gain_bytes = _MOST_GAIN_BYTES
        self._gain_bytes = max(-_MOST_LOSS_BYTES, min(gain_bytes, _MOST_GAIN_BYTES))

    def remember(
        self,
        generation: int,
        addresses: list[int],
        words: list[int],
        blocks: Sequence[Buffer],
        sketches: Sequence[Sketch | None],
    ) -> int:
        """These have been appended to the segment that takes the flushes. Returns how many bytes
        their deltas have saved."""
        began = self._runtime.cpu_seconds()
        if generation != self._bases.generation:
            self._bases.forget()
            self._bases = Bases(generation, self._segment_bytes, self._volume_id)
        gain_bytes = 0
        for address, word, block, sketch in zip(addresses, words, blocks, sketches, strict=True):
            if sketch:
                self._bases.add(address, word, block, sketch)
                gain_bytes += _gain_bytes(sketch) if word & DELTA else 0
        self._saved_seconds -= (self._runtime.cpu_seconds() - began) * self._charge
        return gain_bytes


def _gain_bytes(sketch: Sketch) -> int:
    return alone_bytes(sketch.form) - len(sketch.frame)
