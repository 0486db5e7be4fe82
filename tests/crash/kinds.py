"""The kinds of volume that the crash simulator runs, and the promises that each gives.

A new layout or device is a line in `KINDS`. If it lies on top of disks, it also needs a `Stack`;
if it can fail in a way of its own, a `Cut`.
"""

from dataclasses import dataclass, field, replace

from ftl.core.units import KIB, MIB
from ftl.devices import nand
from ftl.volume.create_options import CreateOptions
from tests.crash.inside import (
    ALL_SCATTERED,
    KEEP_LITTLE,
    LOW_LIMITS,
    PROMPT_PARITY,
    SMALL_CATALOG_BLOCKS,
    SMALL_CHUNKS,
    SMALL_STEPS,
)
from tests.ftl.cache.rig import TINY, in_front

EVERY_DISK = ("*",)


@dataclass(frozen=True)
class Cut:
    """One way to fail. The server always dies; what is not named here survives whole."""

    name: str
    #: Whether acknowledged writes must survive, or only flushed ones.
    keeps_unflushed: bool = False
    #: The disks that lose power, and those that come back blank.
    unpowered: tuple = ()
    blank: tuple = ()
    #: "kept", "lent" to a copy of the directory, "stale" or "lost".
    staging: str = "kept"
    #: The map must be rebuilt, without force. The old one is lost unless `keeps_map`.
    rebuilds: bool = False
    keeps_map: bool = False

    @property
    def loses_map(self):
        return self.rebuilds and not self.keeps_map


KILL = Cut("kill", keeps_unflushed=True)
POWER = Cut("power cut", unpowered=EVERY_DISK, staging="stale")
KILL_AND_COPY = Cut("kill, then copy", keeps_unflushed=True, staging="lent")
MAP_LOST = Cut("map lost", keeps_unflushed=True, rebuilds=True)
KILL_AND_RECOVER = Cut("kill, then recover", keeps_unflushed=True, rebuilds=True, keeps_map=True)
POWER_AND_RECOVER = Cut(
    "power cut, then recover", unpowered=EVERY_DISK, staging="stale", rebuilds=True, keeps_map=True
)
DIRECTORY_LOST = Cut("directory lost", staging="lost", rebuilds=True)
POWER_AND_DIRECTORY = Cut(
    "power cut, directory lost", unpowered=EVERY_DISK, staging="lost", rebuilds=True
)
#: Cuts are drawn from these, so one that is listed twice happens twice as often.
CRASHES = (KILL, POWER, POWER)
ALL_CUTS = (*CRASHES, *CRASHES, MAP_LOST, DIRECTORY_LOST, POWER_AND_DIRECTORY, POWER_AND_DIRECTORY)
ALL_CUTS += (KILL_AND_RECOVER, POWER_AND_RECOVER)
#: A cache fails apart from its volume: it alone loses its writes or all it had, or it alone keeps
#: writes that the volume has lost.
CACHE_CUTS = (
    Cut("cache loses power", keeps_unflushed=True, unpowered=("cache",)),
    Cut("cache lost", keeps_unflushed=True, blank=("cache",)),
    Cut("cache keeps power", unpowered=("data",), staging="stale"),
)


class Stack:
    """How a volume's device is made of simulated disks, which are passed by name."""

    def sizes(self, settings):
        return {"data": settings.geometry().device_bytes}

    def format(self, settings, disks):
        """Called once, before the volume is formatted."""

    def open(self, settings, disks, read_only):
        """Called at every start, on what the last cut has left."""
        return disks["data"]

    def wrap(self, engine, disks):
        """The engine that the client sees."""
        return engine


class Caching(Stack):
    def sizes(self, settings):
        return {**super().sizes(settings), "cache": TINY.size_bytes}

    def wrap(self, engine, disks):
        return in_front(engine, disks["cache"], TINY)


class Discarding(Stack):
    def format(self, settings, disks):
        disks["data"].wants_discards = True


@dataclass
class Bounded(Stack):
    #: What the disk has room for beyond the volume as it was created.
    more_bytes: int = 0

    def open(self, settings, disks, read_only):
        disks["data"].most_bytes = lambda: settings.geometry().device_bytes + self.more_bytes
        return disks["data"]


class OnHost(Stack):
    """Rare commits, whole erase blocks, and space that goes back after trims."""

    def open(self, settings, disks, read_only):
        disks["data"].is_host_storage = True
        disks["data"].erase_block_bytes = settings.erase_block_bytes or 32 * KIB
        return disks["data"]


class Nand(Stack):
    def sizes(self, settings):
        return {"data": nand.backing_bytes(settings.device, *self._shape(settings))}

    def format(self, settings, disks):
        nand.format_nand(settings.device, disks["data"], *self._shape(settings))

    def open(self, settings, disks, read_only):
        return nand.open_nand(disks["data"], read_only)

    def _shape(self, settings):
        return settings.geometry().device_bytes, nand.NandSettings.parse(settings.nand)


@dataclass(frozen=True)
class Kind:
    settings: CreateOptions
    #: The promises: it must come through each of these.
    cuts: tuple = ALL_CUTS
    stack: Stack = field(default_factory=Stack)
    options: dict = field(default_factory=dict)
    #: Whether damage is noticed, and `audit` exists.
    checksums: bool = True
    #: Whether it gets mixed data, and any compression at each start.
    compresses: bool = False
    #: Whether most of that data is near copies, and most starts choose deltas.
    echoes: bool = False
    #: The offsets and lengths that the workload uses. By default, the whole volume.
    windows: tuple = ()
    #: The size that it may grow to, in many steps. The windows reach that far.
    grows_to: int = 0
    #: How many snapshots it keeps at most, and whether it cannot grow to hold them.
    snapshots: int = 0
    fills_up: bool = False
    #: Fill the rest of the volume too, so that the cleaner has work.
    ballast: bool = False
    #: Whether it is formatted and opened as the commands do by default, with all of its staging.
    as_shipped: bool = False
    #: The share of the cuts after which a block is damaged, and the volume recovered.
    damage: float = 0
    #: Constants of the engine to lower, by dotted name, so that a small volume reaches them.
    limits: dict = field(default_factory=dict)
    #: To aim at a rare moment: the only sites to cut while serving, and the weights of requests.
    sites: tuple = ()
    mix: dict = field(default_factory=dict)
    #: Its share of the cuts. Kinds that are slow to recover get less.
    weight: float = 1


def tiny(size_bytes=256 * KIB, spare=0.7, **more):
    return CreateOptions(size_bytes, spare, 64 * KIB, **more)


FLASH = "planes=2,erase-block=32K,over-provisioning=25%,log-area=15%"
_SPAN = 128 * MIB
_GROWING = {"grow": 2, "zero": 5}

KINDS = {
    "log-least": Kind(tiny(spare=0.62), weight=13),
    "log-discards": Kind(tiny(spare=0.82), stack=Discarding(), weight=8),
    "log": Kind(tiny(MIB, 0.6), weight=3),
    "log-tight": Kind(tiny(MIB, 0.4)),
    "log-small-map-cache": Kind(tiny(MIB, 0.6), options={"map_cache_bytes": 3000}),
    "log-low-limits": Kind(tiny(1536 * KIB, 0.62), limits=LOW_LIMITS, weight=2),
    "log-two-units": Kind(
        CreateOptions(3 * MIB, 0.78, 2 * MIB),
        limits=SMALL_CHUNKS,
        weight=0.25,
    ),
    "log-three-spans": Kind(
        tiny(2 * _SPAN + 128 * KIB + 512, 0.3),
        options={"map_cache_bytes": 3000},
        windows=((_SPAN - 128 * KIB, 256 * KIB), (2 * _SPAN - 128 * KIB, 256 * KIB + 512)),
        weight=0.25,
    ),
    "log-two-full-spans": Kind(
        CreateOptions(_SPAN + 512 * KIB, 0.055, MIB),
        windows=((_SPAN - 512 * KIB, MIB),),
        ballast=True,
        weight=0.02,
    ),
    "log-on-host": Kind(
        tiny(MIB, 0.55), stack=OnHost(), limits=KEEP_LITTLE, mix={"zero": 5, "tick": 3}, weight=4
    ),
    "log-growing": Kind(tiny(spare=0.62), grows_to=MIB, mix=_GROWING, weight=2),
    "log-growing-low-limits": Kind(
        tiny(MIB, 0.5),
        (*ALL_CUTS, *CACHE_CUTS),
        Caching(),
        {"map_cache_bytes": 3000},
        grows_to=3 * MIB,
        limits=LOW_LIMITS,
        mix=_GROWING,
        weight=0.25,
    ),
    "log-growing-spans": Kind(
        tiny(_SPAN - 64 * KIB, 0.3),
        stack=Discarding(),
        windows=((_SPAN - 256 * KIB, MIB),),
        grows_to=_SPAN + 768 * KIB,
        mix=_GROWING,
        weight=0.05,
    ),
    "log-defrag": Kind(
        tiny(MIB, 0.6),
        (*ALL_CUTS, *CACHE_CUTS),
        Caching(),
        grows_to=2 * MIB,
        limits=ALL_SCATTERED | LOW_LIMITS,
        mix={"defrag": 4, "grow": 0.3},
        weight=0.15,
    ),
    "log-defrag-least": Kind(tiny(spare=0.62), limits=ALL_SCATTERED, mix={"defrag": 4}),
    "log-glitches": Kind(tiny(MIB, 0.45), mix={"glitch": 1}, weight=2),
    "log-two-units-glitches": Kind(
        CreateOptions(3 * MIB, 0.78, 2 * MIB),
        limits=SMALL_CHUNKS,
        mix={"glitch": 1},
        weight=0.25,
    ),
    "partition-glitches": Kind(tiny(spare=0.5, layout="partition"), CRASHES, mix={"glitch": 1}),
    "log-cached": Kind(tiny(MIB, 0.6), (*ALL_CUTS, *CACHE_CUTS * 3), Caching(), weight=2),
    "direct": Kind(tiny(layout="direct"), checksums=False, weight=2),
    "log-on-nand-page": Kind(tiny(device="nand-page", nand=FLASH), stack=Nand()),
    "log-on-nand-fast": Kind(tiny(device="nand-fast", nand=FLASH), stack=Nand()),
    "direct-on-nand-fast": Kind(
        tiny(layout="direct", device="nand-fast", nand=FLASH), stack=Nand(), checksums=False
    ),
    "partition": Kind(tiny(spare=0.5, layout="partition"), CRASHES, Discarding(), weight=3),
    "partition-tight": Kind(
        tiny(MIB, 0.1, layout="partition", partitions=2),
        CRASHES,
        options={"map_cache_bytes": 3000},
    ),
    "partition-on-nand-page": Kind(
        tiny(spare=0.5, layout="partition", device="nand-page", nand=FLASH), CRASHES, Nand()
    ),
    "nameless": Kind(
        tiny(spare=0, device="nand-nameless", nand=f"{FLASH},level-below=100%,level-ratio=100%"),
        stack=Nand(),
        weight=3,
    ),
}

#: These run once more with compression, with so much weight.
_COMPRESSED = {
    "log-least": 8,
    "log-discards": 5,
    "log-tight": 2,
    "log-on-host": 4,
    "log-small-map-cache": 1,
    "log-low-limits": 1,
    "log-two-units": 0.25,
    "log-growing": 0.25,
    "log-defrag-least": 0.25,
    "log-glitches": 1,
    "log-cached": 1,
    "log-on-nand-fast": 0.5,
}
KINDS |= {
    f"{name}-compressed": replace(KINDS[name], compresses=True, weight=weight)
    for name, weight in _COMPRESSED.items()
}


def _with_snapshots(name, count=4, **changes):
    kind = KINDS[name]
    mix = {**kind.mix, "snapshot": 5}
    # With snapshots the cache is set up for all that it may hold, at every opening.
    options = {"map_cache_bytes": MIB, **kind.options}
    changes.setdefault("limits", kind.limits | (SMALL_STEPS if changes["weight"] < 4 else {}))
    return replace(kind, snapshots=count, compresses=True, mix=mix, options=options, **changes)


KINDS |= {
    "snapshots": _with_snapshots("log-least", weight=4),
    "snapshots-many": _with_snapshots("log-least", 12, limits=SMALL_CATALOG_BLOCKS, weight=1),
    "snapshots-discards": _with_snapshots("log-discards", weight=2),
    "snapshots-fixed": _with_snapshots("log-least", stack=Bounded(), fills_up=True, weight=2),
    "snapshots-fixed-tight": _with_snapshots(
        "log-tight", stack=Bounded(), fills_up=True, weight=0.5
    ),
    "snapshots-filling": _with_snapshots(
        "log-least", 8, stack=Bounded(512 * KIB), fills_up=True, weight=1
    ),
    "snapshots-small-map-cache": _with_snapshots("log-small-map-cache", weight=0.5),
    "snapshots-low-limits": _with_snapshots("log-low-limits", weight=0.25),
    "snapshots-on-host": _with_snapshots("log-on-host", weight=0.5),
    "snapshots-defrag": _with_snapshots("log-defrag-least", weight=0.25),
    "snapshots-growing": _with_snapshots("log-growing", weight=0.5),
    "snapshots-growing-spans": _with_snapshots("log-growing-spans", weight=0.05),
    "snapshots-two-units": _with_snapshots("log-two-units", weight=0.05),
    "snapshots-glitches": _with_snapshots("log-glitches", weight=0.25),
    "snapshots-cached": _with_snapshots("log-cached", weight=0.25),
    "snapshots-on-nand": _with_snapshots("log-on-nand-fast", fills_up=True, weight=0.25),
}


def _shipped(settings, **more):
    """Segments of 4 MiB, which are four units and one erase block of the host's storage."""
    assert settings.geometry().segment_bytes == settings.erase_block_bytes == 4 * MIB
    return Kind(settings, stack=OnHost(), as_shipped=True, compresses=True, **more)


def _small(size_bytes, spare):
    return CreateOptions(size_bytes, spare, erase_block_bytes=4 * MIB, parity=True)


def _with_everything(kind, grows_to, weight):
    mix = {**kind.mix, "snapshot": 6, "grow": 1.5, "defrag": 1, "zero": 4}
    limits = kind.limits | ALL_SCATTERED
    changes = {"mix": mix, "limits": limits, "grows_to": grows_to, "weight": weight}
    return replace(kind, snapshots=4, compresses=True, damage=0.25, **changes)


_BUSY = {"write_run": 6, "commit_often": 1, "wear_a_little": 2}
KINDS |= {
    "shipped": _shipped(_small(4 * MIB, 0.88), mix=_BUSY, weight=7),
    "shipped-streams": _shipped(_small(8 * MIB, 0.85), mix=_BUSY, weight=2),
    # The smallest volume that gets such segments unasked.
    "shipped-400M": _shipped(
        CreateOptions.suited(400 * MIB).on_host(None),
        windows=((_SPAN - 4 * MIB, 8 * MIB),),
        ballast=True,
        mix=_BUSY,
        weight=0.05,
    ),
}
KINDS |= {
    "everything": _with_everything(KINDS["snapshots"], MIB, 4),
    "everything-on-host": _with_everything(KINDS["snapshots-on-host"], 2 * MIB, 1),
    "everything-shipped": _with_everything(KINDS["shipped"], 6 * MIB, 3),
}


def _with_deltas(name, weight):
    kind = KINDS[name]
    mix = {**kind.mix, "commit_often": 0.5, "flush": 10}
    return replace(kind, compresses=True, echoes=True, mix=mix, weight=weight)


KINDS |= {
    "deltas": _with_deltas("log-least", 4),
    "deltas-tight": _with_deltas("log-tight", 1),
    "deltas-glitches": _with_deltas("log-glitches", 1),
    "deltas-cached": _with_deltas("log-cached", 0.5),
    "deltas-snapshots-fixed": _with_deltas("snapshots-fixed", 1),
    "everything-deltas": _with_deltas("everything", 3),
}


def _with_parity(name, weight, size_bytes=512 * KIB, spare=0.75, **changes):
    """Its segments are the smallest that can have it."""
    kind = KINDS[name]
    settings = CreateOptions(size_bytes, spare, 256 * KIB, parity=True)
    mix = {**kind.mix, "rot": 1.5, "repair": 0.4, "tick": 3}
    return replace(kind, **{"settings": settings, "mix": mix, "weight": weight} | changes)


KINDS |= {
    "parity": _with_parity("log-least", 4, limits=PROMPT_PARITY),
    "parity-on-host": _with_parity("log-on-host", 1, MIB, 0.7, limits=KEEP_LITTLE | PROMPT_PARITY),
    "parity-switched": _with_parity(
        "log-least", 1, limits=PROMPT_PARITY, mix={"switch_parity": 2, "repair": 1, "tick": 3}
    ),
    "parity-glitches": _with_parity("log-glitches", 0.5, limits=PROMPT_PARITY),
    "parity-cached": _with_parity("deltas-cached", 0.25, limits=PROMPT_PARITY),
    "everything-parity": _with_parity(
        "everything-deltas", 3, limits=KINDS["everything-deltas"].limits | PROMPT_PARITY, damage=0
    ),
}
