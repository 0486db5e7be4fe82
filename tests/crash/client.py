"""A seeded client that keeps several requests in flight, and tells the oracle of each.

Between requests the engine gets a few steps, or none, and now and then a lane stalls.
"""

import errno

import numpy as np

from ftl.core.runtime import Lane
from ftl.format.parity import WIDTH
from ftl.format.summary import Summary
from ftl.volume.growing import geometry_for
from tests.crash import inside
from tests.crash.media import GLITCHES, SECTOR
from tests.crash.oracle import BrokenPromiseError
from tests.crash.snapshots import Promise
from tests.ftl.harness import BLOCK

_MIXES = {
    "write_blocks": (10, 30),
    "write_run": (1, 4),
    "write_sectors": (0, 4),
    "write_neighbours": (0, 1),
    "write_over_zeroes": (0, 1),
    "write_look_alike": (0, 1),
    "write_forgeries": (0, 1),
    "zero": (0, 1, 5),
    "trim": (0, 1),
    "flush": (0.5, 3, 10),
    "read": (1, 5),
    "read_slowly": (0, 0.7),
    "tick": (0, 1, 2),
    "stall": (0, 2),
    "glitch": (0,),
    "grow": (0,),
}
_ECHOED_WORDS = 24 * BLOCK // 8


def payload(random, length):
    """No two sectors are alike, and no word of them is zero."""
    first = random.getrandbits(62) + 1
    return np.arange(first, first + length // 8, dtype=np.uint64).tobytes()


def mixed_payload(random, length):
    """Blocks of zeroes, of noise, and of everything between. Other sectors are still unique."""
    words = np.frombuffer(payload(random, length), np.uint64).copy()
    usual = random.random()
    for start in range(0, len(words), BLOCK // 8):
        block, draw = (
            words[start : start + BLOCK // 8],
            usual if random.random() < 0.7 else random.random(),
        )
        if draw < 0.15:
            block[:] = 0
        elif draw < 0.35:
            block[np.arange(len(block)) % (SECTOR // 8) > 0] = 1
        elif draw < 0.85:
            noise = len(block) if draw > 0.6 else random.randrange(len(block) + 1)
            block[:noise] = np.frombuffer(random.randbytes(noise * 8), np.uint64)
    return words.tobytes()


class Echoes:
    """Mixed data, of which a share is near copies of what came shortly before, as a database's is.

    Each sector of a copy gets a word of its own.
    """

    def __init__(self, share):
        self._share, self._recent = share, np.zeros(0, np.uint64)

    def __call__(self, random, length):
        count, spare = length // 8, len(self._recent) - length // 8
        if spare < 0 or random.random() >= self._share:
            words = np.frombuffer(mixed_payload(random, length), np.uint64)
        else:
            words = self._recent[random.randint(0, spare) :][:count].copy()
            words[:: SECTOR // 8] = np.frombuffer(payload(random, length // 64), np.uint64)
            news = random.choice([0, 0, count // 8])
            words[:news] = np.frombuffer(random.randbytes(8 * news), np.uint64)
        self._recent = np.append(self._recent, words)[-_ECHOED_WORDS:]
        return words.tobytes()


class Client:
    def __init__(self, machine):
        self.machine = machine
        self.random = random = machine.random
        self._mix = {name: random.choice(weights) for name, weights in _MIXES.items()}
        self._mix |= machine.kind.mix
        self._depth = random.choice([1, 4, 16])
        self._skew = random.choice([1, 2, 4])
        self._blocks = sum(length for _, length in machine.windows) // BLOCK
        shares = [0.8, 0.95] if machine.kind.echoes else [0, 0.5, 0.8]
        self.payload = Echoes(random.choice(shares)) if machine.kind.compresses else payload
        self._in_flight = 0
        self._replies = []
        self._is_full = False
        #: The snapshots that it has open.
        self._reading = []
        #: Called with the error of a failed request. By default that is a broken promise.
        self.on_error = self._refuse

    def request(self):
        getattr(self, self.random.choices([*self._mix], [*self._mix.values()])[0])()
        for _ in range(self.random.choice([0, 0, 2, 6, 30])):
            self._step()
        self.drain(self._depth - 1)
        if self._is_full:
            self.drain()
            self._is_full = False
            self.machine.oracle.abandon_requests()
            self.delete_snapshot()

    def drain(self, depth=0):
        """Wait until so few requests are in flight. The clock runs only if nothing else does."""
        machine, ticks = self.machine, 0
        while self._in_flight > depth:
            if self._step():
                continue
            if machine.runtime.held:
                machine.runtime.held.clear()
            elif (ticks := ticks + 1) > 100:
                raise BrokenPromiseError("a request is never answered")
            else:
                self.tick()

    def fill(self):
        """Write every block once, in scattered pieces."""
        size = max(1, self._blocks // 4) * BLOCK
        pieces = [
            (start, min(size, offset + length - start))
            for offset, length in self.machine.windows
            for start in range(offset, offset + length, size)
        ]
        self.random.shuffle(pieces)
        for offset, length in pieces:
            self._write(offset, self.payload(self.random, length))
            self.drain()

    def scatter(self, count):
        """Single blocks all over the windows, which leaves segments partly live."""
        for _ in range(count):
            start, size = self.random.choice(self.machine.windows)
            offset = start + self.random.randrange(size // BLOCK) * BLOCK
            self._write(offset, self.payload(self.random, BLOCK))
            self.drain()

    def wear(self, size_bytes):
        """Write so much, leaving a few blocks alive in every part of the log."""
        start, size = self.machine.windows[0]
        for _ in range(size_bytes // (length := size // 4 // BLOCK * BLOCK)):
            self._write(start, self.random.randbytes(length))
            self.scatter(8)
            self.flush()
            self.drain()

    def wear_a_little(self):
        """With noise, since data that shrinks would seldom fill a large segment."""
        start, size = self.machine.windows[0]
        self._write(start, self.random.randbytes(size // 2 // BLOCK * BLOCK))

    def write_blocks(self):
        for _ in range(self.random.choice([1, 1, 3, max(3, self._blocks // 16)])):
            offset, length = self._range(BLOCK, 1)
            self._write(offset, self.payload(self.random, length))

    def commit_often(self):
        """As a database does: a long streak of small flushes."""
        for _ in range(20):
            self.scatter(self.random.choice([1, 1, 3]))
            self.flush()
            self.drain()

    def write_run(self):
        offset, length = self._range(BLOCK, self._blocks // 2)
        self._write(offset, self.payload(self.random, length))

    def write_sectors(self):
        offset, length = self._range(SECTOR, 20)
        self._write(offset, self.payload(self.random, length))

    def write_neighbours(self):
        """Sectors of one block, all in flight at once, while the block must be fetched."""
        offset, length = self._range(BLOCK, 1)
        for disk in self.machine.disks.values():
            disk.cached = False
        for start in range(offset, offset + length, 3 * SECTOR):
            self._write(start, self.payload(self.random, SECTOR))

    def write_over_zeroes(self):
        offset, length = self._range(BLOCK, 40)
        self._zero(offset, length, False)
        self._write(offset, self.payload(self.random, length))

    def write_look_alike(self):
        """Begins like a summary, or like a block that was escaped for beginning so."""
        volume_id = self.machine.volume_id
        start = self.random.choice([volume_id, bytes(byte ^ 0xFF for byte in volume_id[:8])])
        offset, length = self._range(BLOCK, 1)
        self._write(offset, start + self.payload(self.random, length)[len(start) :])

    def write_forgeries(self):
        """Valid summaries from the future, each for the address that it is likely to get."""
        machine = self.machine
        self.flush()
        self.drain()
        writes = next(iter(machine.disks.values())).writes
        address = sum(writes[-1]) // BLOCK + 1 if writes else 0
        offset, length = self._range(BLOCK, 8)
        future, one = (1 << 61) + self.random.getrandbits(30), np.ones(1, "<u4")
        forged = [
            Summary(at, future, future, future, future, future, 0, None, 2, 0, one, one)
            for at in range(address, address + 8)
        ]
        self._write(offset, b"".join(each.encode(machine.volume_id) for each in forged)[:length])
        self.flush()

    def zero(self):
        machine, random = self.machine, self.random
        offset, length = self._range(*random.choice([(SECTOR, 40), (BLOCK, 4), (BLOCK, 40)]))
        allocate = random.random() < 0.3
        if random.random() < 0.03 and not machine.kind.ballast:
            length, allocate = machine.size_bytes - offset, False
        self._zero(offset, length, allocate)

    def trim(self):
        offset, length = self._range(SECTOR, 100)
        finish = self.machine.oracle.begin_write(offset, length, binding=False)
        self._track(self.machine.engine.trim(offset, length), lambda _: finish())

    def flush(self):
        finish = self.machine.oracle.begin_flush()
        self._track(self.machine.engine.flush(), lambda _: finish())

    def stop(self):
        finish = self.machine.oracle.begin_flush()
        self._track(self.machine.engine.stop(), lambda _: finish())
        self.drain()

    def read(self):
        machine = self.machine
        offset, length = self._range(*self.random.choice([(SECTOR, 20), (BLOCK, 1), (BLOCK, 64)]))
        for disk in machine.disks.values():
            disk.cached = self.random.random() < 0.3
        finish = machine.oracle.begin_read(offset, length)
        if (data := machine.engine.try_read(offset, length)) is not None:
            finish(data)
        else:
            self._track(machine.engine.read(offset, length), finish, lambda: finish(None))

    def read_slowly(self):
        """The device takes so long over a read that its blocks are written over meanwhile."""
        self.drain()
        machine = self.machine
        machine.runtime.held = {Lane.READ, Lane.REMOTE_READ}
        offset, length = self._range(BLOCK, 128)
        finish = machine.oracle.begin_read(offset, length)
        self._track(machine.engine.read(offset, length), finish, lambda: finish(None))
        for _ in range(4):
            self._write(offset, self.payload(self.random, length))
            self.flush()
            self.tick()
            self.drain(1)

    def tick(self):
        for _ in range(2):
            self.machine.clock.seconds += self.random.choice([0.1, 1.5, 6])
            self.machine.engine.tick()

    def stall(self):
        self.machine.runtime.held ^= {self.random.choice([*Lane, Lane.READ])}

    def glitch(self):
        """For some seconds reads go wrong, while writes keep the cleaner at work."""
        machine, random, refuse = self.machine, self.random, self.on_error
        self.drain()
        disk, ends_at = machine.disks["data"], machine.clock.seconds + 12
        disk.glitch = random.choice(GLITCHES), random.choice([0.05, 0.5, 1])
        self.on_error = lambda error: error.errno == errno.EIO or refuse(error)
        for _ in range(random.choice([2, 10])):
            self.scatter(self._blocks // 16)
            machine.clock.seconds = min(ends_at, machine.clock.seconds + 1.2)
            machine.engine.tick()
        disk.glitch, self.on_error = None, refuse
        machine.oracle.abandon_requests()
        machine.idle(20)

    def grow(self):
        """By a sector, past the hole maps' numbers, or in segments alone."""
        machine, growth = self.machine, self.machine.engine.growth
        step = self.random.choice([0, SECTOR, 3 * BLOCK, 20 * BLOCK, 70 * BLOCK])

        def larger(now):
            return geometry_for(
                now, min(now.size_bytes + step, machine.kind.grows_to), growth.has_parity
            )

        work = growth.grow(larger) if step else growth.add_segments(1)
        self._track(machine.runtime.spawn(work), lambda _: None)

    def rot(self):
        """Spoil a run in a segment that has all its parity, and no other damage. Then read."""
        machine, random = self.machine, self.random
        self.flush()
        self.drain()
        machine.idle(2)
        disk, size = machine.disks["data"], machine.geometry.segment_blocks
        spared = {address // size for address in machine.rotten()}
        if disk.is_synced and (segments := sorted(inside.covered(machine.engine) - spared)):
            start = random.choice(segments) * size
            first = start + random.choice([0, size - WIDTH, random.randrange(size - WIDTH)])
            run = range(first, first + random.choice([1, 4, WIDTH]))
            wrong = {at: random.choice([random.randbytes(BLOCK), bytes(BLOCK)]) for at in run}
            disk.blocks |= wrong
            machine.rot = machine.rot | wrong
            for _ in range(3):
                self.read()

    def repair(self):
        machine = self.machine

        async def step(done, total):
            await machine.runtime.pause()

        async def find(wanted):
            raise BrokenPromiseError(f"parity was not enough for {wanted}")

        def finish(repaired=None):
            machine.is_repairing = False

        if not machine.is_repairing:
            machine.is_repairing = True
            self._track(
                machine.runtime.spawn(machine.engine.innermost().repair(step, find)), finish, finish
            )

    def switch_parity(self):
        self.drain()
        work = self.machine.engine.set_parity(self.random.random() < 0.6)
        self._track(self.machine.runtime.spawn(work), lambda _: None)

    def snapshot(self):
        count = len(self.machine.promises.certain())
        taking = len(self.machine.promises.by_name) < self.machine.kind.snapshots
        requests = self.take_snapshot, self.delete_snapshot, self.read_snapshot, self.roll_back
        self.random.choices(requests, [5 * taking, 3 if count > 1 else 0.5, 3, 1])[0]()

    def take_snapshot(self):
        machine, name = self.machine, f"s{self.random.getrandbits(40):x}"
        promises = machine.promises
        pieces, finish = machine.oracle.begin_snapshot()
        promises.by_name[name] = Promise(pieces)

        def failed():
            finish()
            del promises.by_name[name]

        taking = machine.runtime.spawn(machine.engine.snapshots.create(name))
        self._track(taking, lambda _: (finish(), promises.change(name, certain=True)), failed)

    def delete_snapshot(self):
        machine, promises = self.machine, self.machine.promises
        if names := [name for name in promises.certain() if name not in self._reading]:
            promises.change(name := self.random.choice(names), certain=False)
            deleting = machine.runtime.spawn(machine.engine.snapshots.delete(name))
            self._track(deleting, lambda _: promises.by_name.pop(name), must_succeed=True)

    def read_snapshot(self):
        machine = self.machine
        if not (names := machine.promises.certain()):
            return
        view = machine.engine.snapshots.open(name := self.random.choice(names))
        self._reading.append(name)
        offset, length = self._range(*self.random.choice([(SECTOR, 20), (BLOCK, 1), (BLOCK, 200)]))
        length = min(length, view.size_bytes - offset)

        def finish(data=None):
            view.close()
            self._reading.remove(name)
            if data:
                machine.promises.check(name, offset, data)

        if length <= 0 or (data := view.try_read(offset, length)) is not None:
            finish(data if length > 0 else None)
        else:
            self._track(view.read(offset, length), finish, finish, must_succeed=True)

    def roll_back(self):
        machine = self.machine
        self.drain()
        if names := machine.promises.certain():
            machine.oracle.abandon_requests()
            machine.verify()
            promises = machine.promises
            promises.rolling_back = name = self.random.choice(names)
            rolling = machine.runtime.spawn(machine.engine.snapshots.rollback(name, force=True))
            self._track(
                rolling, lambda _: promises.finish_rollback(machine.oracle), must_succeed=True
            )
            self.drain()

    def defrag(self):
        machine = self.machine

        async def step(done, total):
            await machine.runtime.pause()

        def finish(result):
            machine.is_defragmenting = False
            if result.failed_bytes:
                raise BrokenPromiseError(f"defrag could not read {result.failed_bytes} bytes")

        if not machine.is_defragmenting:
            machine.is_defragmenting = True
            engine = getattr(machine.engine, "inner", machine.engine)
            self._track(machine.runtime.spawn(engine.defragment(step)), finish)

    def _range(self, unit, most_units):
        start, size = self.random.choice(self.machine.windows)
        offset = int(self.random.random() ** self._skew * size) // unit * unit
        return start + offset, min(self.random.randint(1, most_units) * unit, size - offset)

    def _write(self, offset, data):
        engine = self.machine.engine
        finish = self.machine.oracle.begin_write(offset, len(data), data)
        if engine.try_write(offset, memoryview(data)):
            finish()
        else:
            self._track(engine.write(offset, data), lambda _: finish())

    def _zero(self, offset, length, allocate):
        finish = self.machine.oracle.begin_write(offset, length)
        self._track(self.machine.engine.zero(offset, length, allocate=allocate), lambda _: finish())

    def _track(self, future, succeeded, failed=lambda: None, *, must_succeed=False):
        """Snapshots may fill a volume that cannot grow, and then fail what needs room."""
        self._in_flight += 1
        kind, promises = self.machine.kind, self.machine.promises
        had_snapshots = bool(promises.by_name)

        def reply(_):
            excused = kind.fills_up and not must_succeed and (had_snapshots or promises.by_name)
            self._replies.append((future, succeeded, failed, excused))

        future.when_done(reply)

    def _step(self):
        stepped = self.machine.runtime.step()
        while self._replies:
            future, succeeded, failed, excused = self._replies.pop(0)
            self._in_flight -= 1
            if future.error is None:
                succeeded(future.result())
                self.machine.observe("reply")
            else:
                failed()
                if excused and getattr(future.error, "errno", None) == errno.ENOSPC:
                    self._is_full = True
                    self.machine.observe("full")
                else:
                    self.on_error(future.error)
        return stepped

    def _refuse(self, error):
        raise BrokenPromiseError(f"a request failed: {error!r}") from error
