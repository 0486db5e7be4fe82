"""The kinds of volume that the crash tests run on. A new layout or device adds one line."""

from dataclasses import dataclass

import pytest

from tests.rigs.server import create
from tests.rigs.tiers import quick_only


@dataclass(frozen=True)
class Kind:
    #: Options of `create`. "{disk}" stands for the directory that holds the volume.
    options: tuple[str, ...] = ()
    #: Whether random overwrites make the cleaner move blocks. If so, crashes wait for that.
    cleans: bool = True
    kills: int = 5
    power_cuts: int = 2
    mounted_power_cuts: int = 1

    def create(self, disk, size_bytes):
        options = [option.format(disk=disk) for option in self.options]
        return create(disk / "volume", size_bytes, *options)


KINDS = {
    "default": Kind(kills=10, power_cuts=8, mounted_power_cuts=2),
    "direct": Kind(("--layout", "direct"), cleans=False),
    "partition": Kind(("--layout", "partition"), kills=3, power_cuts=1),
    "cached": Kind(("--cache", "{disk}/cache", "--cache-size", "16M"), kills=3, power_cuts=1),
    "nand-page": Kind(("--device", "nand-page"), kills=2, power_cuts=1),
    "nand-fast": Kind(("--device", "nand-fast"), kills=2, power_cuts=1),
    "nameless": Kind(("--device", "nand-nameless"), cleans=False, kills=2, power_cuts=1),
}

every_kind = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
every_kind_in_ci = pytest.mark.parametrize("kind", quick_only(KINDS, "default"))
