"""A simulated host: its storage, the real engine on it, and the oracle that follows its client."""

import copy
from random import Random

from ftl.core.errors import DamageError
from ftl.core.findings import Findings
from ftl.core.open_options import OpenOptions
from ftl.core.units import MIB
from ftl.engine.staging import staging_bytes
from ftl.format.superblock import Superblocks
from ftl.placement import PLACEMENTS
from ftl.placement.victims import VICTIM_RULES
from ftl.volume.assembly import Storage, format_volume, open_engine
from ftl.volume.rebuilding import Request, mend, rebuild_store
from tests.crash import inside
from tests.crash.kinds import EVERY_DISK
from tests.crash.media import AtomicStore, Disk, StagingFile, unobserved
from tests.crash.oracle import BrokenPromiseError, Oracle, WrongDataError
from tests.crash.snapshots import Promises
from tests.ftl.harness import Clock, ShuffledRuntime


class Machine:
    def __init__(self, kind, seed):
        """A new volume, not yet open."""
        self.kind, self.random = kind, Random(seed)
        settings = kind.settings
        self.geometry = settings.geometry()
        self._windows = kind.windows or ((0, kind.grows_to or settings.size_bytes),)
        #: The most that a writable engine has shown, which no cut may take back.
        self._size_bytes = settings.size_bytes
        self.volume_id = self.random.randbytes(16)
        self.oracle = Oracle(self._windows)
        self.promises = Promises(self._windows)
        self.clock = Clock()
        self.disks = {
            name: Disk(size_bytes, self.random)
            for name, size_bytes in kind.stack.sizes(settings).items()
        }
        #: None while the map is lost.
        self.store = AtomicStore()
        self.must_rebuild = False
        staged_blocks = self.geometry.blocks if kind.as_shipped else min(self.geometry.blocks, 1024)
        self.staging = StagingFile(bytearray(staging_bytes(staged_blocks)))
        #: By address, what has been put in the place of good blocks.
        self.rot = {}
        #: The cuts and restarts so far.
        self.history = ()
        #: Called with the name of each site that the storage passes.
        self.observe = unobserved
        self.engine = self.runtime = None
        kind.stack.format(settings, self.disks)
        chosen = (settings.erase_block_bytes, settings.chosen_compression()) * kind.as_shipped
        made = self._device(False), self.store, self.geometry, self.volume_id, *chosen
        format_volume(*made, parity=bool(settings.parity))

    @property
    def size_bytes(self):
        if self.engine and not self.engine.read_only:
            self._size_bytes = max(self._size_bytes, self.engine.size_bytes)
        return self._size_bytes

    @property
    def windows(self):
        """As far as the volume has grown."""
        end = self.size_bytes
        return [(start, min(size, end - start)) for start, size in self._windows if start < end]

    def rotten(self):
        return {at for at, wrong in self.rot.items() if self.disks["data"].blocks.get(at) is wrong}

    def after(self, cut, seed, staging=None):
        """Another machine, with what this cut would leave. This one is not disturbed."""
        twin = copy.copy(self)
        twin.random = random = Random(seed)
        twin._size_bytes = self.size_bytes
        twin.observe, twin.engine, twin.runtime, twin.clock = unobserved, None, None, Clock()
        twin.history = (*self.history, cut.name)
        twin.disks = {name: disk.copy(random) for name, disk in self.disks.items()}
        for name in twin.disks if cut.unpowered == EVERY_DISK else cut.unpowered:
            twin.disks[name].lose_power()
        for name in cut.blank:
            twin.disks[name] = Disk(twin.disks[name].size_bytes, random)
        twin.store = None if cut.loses_map or self.store is None else self.store.copy()
        twin.must_rebuild = cut.rebuilds or self.must_rebuild
        staging = staging or self.staging
        if cut.staging == "stale":
            twin.staging = staging.stale(random)
        else:
            ways = {"kept": staging.copy, "lent": staging.lent, "lost": staging.lost}
            twin.staging = ways[cut.staging]()
        twin.oracle, twin.promises = self.oracle.copy(), self.promises.copy()
        if not cut.keeps_unflushed:
            twin.oracle.forgive_unflushed()
        return twin

    def rebuild(self, force=False, **more):
        """As `nbdseq recover` does it: the new map counts only once it is whole."""
        device, store = self._device(False), AtomicStore()
        store.observe = self._pass
        self.staging.bring_home()
        storage, superblocks = Storage(device, store, self.staging.memory), Superblocks.read(device)
        request = Request(force, **more)
        self.engine, self.must_rebuild = None, True
        try:
            outcome = rebuild_store(superblocks, storage, self.store, request)
        except DamageError:
            # A refusal changes nothing.
            self.must_rebuild = self.store is None
            raise
        self.store, self.must_rebuild = store, False
        if outcome.harmed:
            mend(superblocks, storage, request)
        return outcome.warnings

    def open(self, read_only=False, **chosen):
        """With any placement and victim rule, unless the kind names them."""
        self.engine, self.is_defragmenting, self.is_repairing = None, False, False
        if self.must_rebuild and (warnings := self.rebuild()):
            raise BrokenPromiseError(f"the rebuild warns: {warnings}")
        options = {
            "placement": self.random.choice(sorted(PLACEMENTS)),
            "victim": self.random.choice(["auto", *sorted(VICTIM_RULES)]),
            **self.kind.options,
        }
        if self.kind.compresses:
            deltas = ["delta"] * (20 if self.kind.echoes else 3)
            options["compression"] = self.random.choice([*deltas, "zstd", "lz4", "off"])
        if self.kind.as_shipped:
            options = {}
        device = self._device(read_only)
        self.store.observe = self._pass
        in_memory = not read_only and bool((self.volume_id[0] + len(self.history)) % 3)
        if not (read_only or in_memory):
            self.staging.bring_home()
        memory = bytearray(self.staging.memory) if read_only or in_memory else self.staging.memory
        self.runtime = ShuffledRuntime(self.random.random(), self.clock)
        self.engine = open_engine(
            Superblocks.read(device),
            Storage(device, self.store, memory),
            self.runtime,
            OpenOptions(read_only=read_only, **options | chosen),
        )
        if in_memory:
            self.staging.move_to(memory)
        if self.engine.size_bytes < self._size_bytes:
            raise BrokenPromiseError("the volume has shrunk")
        self.engine = self.kind.stack.wrap(self.engine, self.disks)

    def wait(self, future):
        self.runtime.held.clear()
        return self.runtime.wait(future)

    def read(self, offset, length):
        return self.wait(self.engine.read(offset, length))

    def write(self, offset, data):
        finish = self.oracle.begin_write(offset, len(data), data)
        if not self.engine.try_write(offset, memoryview(data)):
            self.wait(self.engine.write(offset, data))
        finish()

    def flush(self):
        finish = self.oracle.begin_flush()
        self.wait(self.engine.flush())
        finish()

    def stop(self):
        finish = self.oracle.begin_flush()
        self.wait(self.engine.stop())
        finish()
        self.staging.bring_home()
        self.history = (*self.history, "clean stop")

    def idle(self, seconds):
        self.runtime.held.clear()
        for _ in range(int(seconds * 2)):
            self.clock.seconds += 0.5
            self.engine.tick()
            self.runtime.poll()

    def fill_around_the_windows(self):
        position, piece = 0, Random(0).randbytes(MIB)
        for offset, length in (*self.windows, (self.geometry.size_bytes, 0)):
            for start in range(position, offset, MIB):
                self.wait(self.engine.write(start, piece[: offset - start]))
            position = offset + length

    def verify(self):
        """With nothing in flight: every sector holds what it may."""
        if not self.promises.rolling_back:
            self._verify()
            return
        # A rollback that was cut has happened as a whole, or not at all. No cut may copy a guess.
        observe, self.observe = self.observe, unobserved
        before = self.oracle.copy(), self.promises.copy()
        try:
            self.promises.finish_rollback(self.oracle)
            self._verify()
        except BrokenPromiseError:
            self.oracle, self.promises = before[0].copy(), before[1].copy()
            self.promises.rolling_back = None
            self._verify()
        if self.engine.read_only:
            self.oracle, self.promises = before
        self.observe = observe

    def _verify(self):
        for offset, length in self.windows:
            self.oracle.see(offset, self.read(offset, length), binding=not self.engine.read_only)
        if self.kind.snapshots:
            self.promises.verify(self)
        # That does harm only much later, and by rare chance.
        if self.kind.checksums and (block := inside.unrecorded_hole(self.engine)) is not None:
            raise WrongDataError(f"no hole map has block {block}")

    def audit(self):
        """With nothing in flight: the engine is well, and its records agree with each other."""
        self.runtime.held.clear()
        self.runtime.poll()
        if failure := self.engine.gauges()["failure"]:
            raise BrokenPromiseError(failure)
        if self.kind.checksums:
            findings = inside.audit(self.engine)
            findings.mendable = sorted(set(findings.mendable) - self.rotten())
            if findings != Findings():
                raise BrokenPromiseError(f"the audit finds {findings}")

    def _pass(self, site):
        self.observe(site)

    def _device(self, read_only):
        for disk in self.disks.values():
            disk.observe, disk.read_only = self._pass, read_only
        return self.kind.stack.open(self.kind.settings, self.disks, read_only)
