"""Enlarges an open volume, while its clients go on.

The device is lengthened, the superblock's copy moves to its new end, and both copies get the larger
geometry. That settles it: the engine follows at once, and the WAL with its next record. Until then
nothing uses the new space, and an opening that finds the WAL behind catches up with the superblock.
"""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import partial

from ftl.core.errors import VolumeError
from ftl.core.runtime import Lane, Runtime
from ftl.devices.base import Device
from ftl.engine.health import Health, is_full
from ftl.engine.layout import Progress
from ftl.engine.stage import Turn
from ftl.engine.write import WriteQueue
from ftl.format.geometry import Geometry, is_flash
from ftl.format.superblock import Superblocks


def refuse_fixed(geometry: Geometry) -> None:
    if not geometry.can_grow:
        what = "emulated flash" if is_flash(geometry.device) else f"the {geometry.layout} layout"
        raise VolumeError(f"{what} cannot grow; copy the contents to a larger volume")


@dataclass(eq=False)
class Growth:
    _superblocks: Superblocks
    _device: Device
    _queue: WriteQueue
    _runtime: Runtime
    _health: Health
    #: Has the engine take up the geometry that the superblock has.
    _take_up: Callable[[Geometry], Awaitable[None]]
    #: Called on a worker afterwards, for what the volume directory has to note.
    _record: Callable[[Geometry], None]

    def __post_init__(self) -> None:
        self._turn = Turn(self._runtime)
        #: Why the volume cannot grow now.
        self._refusal: str | None = None

    @property
    def has_parity(self) -> bool:
        return self._superblocks.current.parity

    async def grow(
        self, larger: Callable[[Geometry], Geometry], progress: Progress = lambda done, total: None
    ) -> None:
        """`larger` is given the geometry when its turn has come. `progress` is called on a worker,
        while nothing has changed yet, and may raise."""
        async with self._turn:
            refuse_fixed(now := self._superblocks.current.geometry)
            self._raise_if_refused()
            if (geometry := larger(now)) != now:
                await self._prepare(geometry, progress)
                await self._settle(geometry)
                await self._runtime.run(Lane.GROW, partial(self._record, geometry))

    async def add_segments(self, count: int) -> None:
        """They are spare space: the size that clients see stays."""
        await self.grow(lambda now: now.grown(now.size_bytes, now.segments + count))

    def refuse(self, reason: str) -> None:
        """Growth that is still lengthening the device is given up."""
        self._refusal = reason

    async def settled(self) -> None:
        """Wait for any growth that is under way."""
        async with self._turn:
            pass

    async def _prepare(self, geometry: Geometry, progress: Progress) -> None:
        def watched(done: int, total: int) -> None:
            self._raise_if_refused()
            progress(done, total)

        job = partial(self._device.grow, geometry.device_bytes, watched)
        await self._runtime.run(Lane.GROW, job)
        await self._queue.write_aside(self._superblocks.move_copy)
        self._raise_if_refused()

    async def _settle(self, geometry: Geometry) -> None:
        superblocks = self._superblocks

        def write(sync: Callable[[], None]) -> None:
            superblocks.write(superblocks.current.with_geometry(geometry), sync)

        try:
            await self._queue.write_aside(write)
            await self._take_up(geometry)
        except Exception as error:
            # After a full disk, one copy may be ahead. That does no harm, as after a crash.
            if superblocks.current.geometry == geometry or not is_full(error):
                self._health.fail("growing the volume", error)
            raise

    def _raise_if_refused(self) -> None:
        if reason := self._refusal or self._health.failure:
            raise VolumeError(f"cannot grow now: {reason}")
