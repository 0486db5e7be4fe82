"""Looks for deltas while there is time for it, in the segment that takes the flushes.

The search comes before a block has its place. So every block keeps the frame that it has alone,
and its delta is used only if the append then goes to the segment of its bases.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple, cast

from ftl.core.arrays import Numbers
from ftl.core.runtime import Runtime
from ftl.devices.base import Buffer
from ftl.format.frames import DELTA, ZEROES_FORM, Forms, alone_bytes
from ftl.layouts.log.bases import Bases, Sketch

#: The share of the time that the search may take, and how much of it can be saved up.
_SHARE, _MOST_SECONDS = 1 / 8, 0.5
#: Once that is spent, this much is saved up first: a search finds only blocks that were searched.
_RESUME_SECONDS = 0.05
#: A search that saves less than so much on each block is charged so many times its cost.
_FRUITFUL_BYTES, _FRUITLESS_CHARGE = 256, 8


@dataclass(slots=True)
class Packed:
    """The forms and frames that some blocks have alone, and their sketches if they have any."""

    forms: Forms
    frames: list[bytes]
    sketches: Sequence[Sketch | None] = ()

    def forms_in(self, generation: int | None, start: int, end: int) -> Forms:
        """For an append to the segment of this generation."""
        forms = self.forms[start:end].copy() if self.sketches else self.forms[start:end]
        for index, sketch in enumerate(self.sketches[start:end]):
            if sketch and sketch.form and sketch.generation == generation:
                forms[index] = sketch.form
        return forms

    def frames_for(self, forms: Forms, start: int) -> Iterator[bytes]:
        frames = self.frames[start : start + len(forms)]
        for index in (forms & DELTA).nonzero()[0].tolist() if self.sketches else ():
            frames[index] = cast(Sketch, self.sketches[start + index]).frame
        return compress(frames, (forms > ZEROES_FORM).tolist())


class Searched(NamedTuple):
    sketches: list[Sketch | None]
    cost_seconds: float


@dataclass(eq=False)
class DeltaSearch:
    _runtime: Runtime
    _segment_bytes: int
    _volume_id: bytes
    #: False if the volume's setting is another.
    _is_on: bool

    def __post_init__(self) -> None:
        self._bases = Bases(0, self._segment_bytes, self._volume_id)
        self._saved_seconds, self._saved_at = _MOST_SECONDS, self._runtime.now()
        self._needed_seconds = 0.0

    def has_time(self) -> bool:
        if not self._is_on:
            return False
        now = self._runtime.now()
        earned = (now - self._saved_at) * _SHARE
        self._saved_seconds, self._saved_at = min(self._saved_seconds + earned, _MOST_SECONDS), now
        has_time = self._saved_seconds > self._needed_seconds
        self._needed_seconds = 0 if has_time else _RESUME_SECONDS
        return has_time

    def search(self, blocks: bytes, forms: list[int]) -> Searched:
        """On any thread."""
        began = self._runtime.cpu_seconds()
        sketches = self._bases.search(blocks, forms)
        return Searched(sketches, self._runtime.cpu_seconds() - began)

    def pay_for(self, searched: Searched) -> list[Sketch | None]:
        gain_bytes = sum(_gain_bytes(each) for each in searched.sketches if each and each.form)
        is_fruitful = gain_bytes >= _FRUITFUL_BYTES * len(searched.sketches)
        self._saved_seconds -= searched.cost_seconds * (1 if is_fruitful else _FRUITLESS_CHARGE)
        return searched.sketches

    def remember(
        self,
        generation: int,
        places: tuple[Numbers, Numbers],
        blocks: Sequence[Buffer],
        sketches: Sequence[Sketch | None],
    ) -> int:
        """These have been appended to the segment that takes the flushes. Returns how many bytes
        their deltas have saved."""
        if generation != self._bases.generation:
            self._bases.forget()
            self._bases = Bases(generation, self._segment_bytes, self._volume_id)
        appended = [
            (place, blocks[index], sketch)
            for index, place in enumerate(zip(places[0].tolist(), places[1].tolist(), strict=True))
            if (sketch := sketches[index])
        ]
        self._bases.add(appended)
        return sum(_gain_bytes(sketch) for (_, word), _, sketch in appended if word & DELTA)


def _gain_bytes(sketch: Sketch) -> int:
    return alone_bytes(sketch.form) - len(sketch.frame)
