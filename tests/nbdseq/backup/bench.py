"""A volume and its sender in this process, with a clock that the test moves."""

import json
import os
import random
from contextlib import closing
from datetime import UTC, datetime, timedelta

from ftl.core.open_options import OpenOptions
from ftl.core.runtime import InlineRuntime
from ftl.core.units import BLOCK_BYTES, MIB
from ftl.devices.s3.cipher import PLAIN
from ftl.map.leaf import ADDRESS
from ftl.volume.create_options import CreateOptions
from ftl.volume.creation import create_volume
from ftl.volume.opening import OpenVolume
from ftl.volume.snapshots import log_of
from nbdseq.backup import settings as records
from nbdseq.backup.history import History
from nbdseq.backup.reading import open_point
from nbdseq.backup.retention import Reading
from nbdseq.backup.settings import Settings
from nbdseq.backup.source import Source
from nbdseq.backup.stores import Folder
from nbdseq.backup.target import Claim, Marker, Target
from nbdseq.backup.verifying import verify

HOUR, DAY = 3600, 86400


class Clock:
    def __init__(self):
        self.time, self.boot, self.uptime_ms = datetime(2026, 12, 1, tzinfo=UTC), "first", 1000

    def advance(self, seconds):
        self.time += timedelta(seconds=seconds)
        self.uptime_ms += seconds * 1000

    def reboot(self):
        self.boot, self.uptime_ms = os.urandom(4).hex(), 30_000

    def read(self):
        return Reading(self.time, self.boot, self.uptime_ms)


class WatchedFolder(Folder):
    """`watch` is called before each change, which it may prevent by raising."""

    def __init__(self, path):
        super().__init__(str(path))
        self.watch = lambda action, name: None

    def put(self, name, body):
        self.watch("put", name)
        super().put(name, body)

    def delete(self, names):
        # A bucket may carry them out in any order.
        for name in random.Random(0).sample(names, len(names)):
            self.watch("delete", name)
            super().delete([name])


class Bench:
    def __init__(self, directory, clock, size_bytes=4 * MIB, keep_seconds=30 * DAY, **options):
        self.path, self.folder, self.clock = directory / "volume", directory / "target", clock
        self.random = random.Random(1)
        #: What the volume held at each point, by its time.
        self.expected = {}
        #: Called before each of the sender's requests.
        self.meddle = lambda action: None
        # Damage is to stay damage.
        options.setdefault("parity", False)
        manifest = create_volume(self.path, CreateOptions.suited(size_bytes, **options))
        self.folder.mkdir()
        self.store, marker, volume = (
            WatchedFolder(self.folder),
            Marker.new(PLAIN),
            manifest.volume_id.hex(),
        )
        marker.write(self.store)
        Claim(marker.id, volume, "first").write(self.store)
        self.target = Target(self.store, PLAIN, marker.id)
        place = str(self.folder), marker.id
        self._settings = Settings(volume, *place, 60, keep_seconds, ["first"], str(self.path))
        self.volume = self.source = None
        self.open()
        records.save(self.volume.directory, self._settings)

    def open(self):
        self.volume = OpenVolume(self.path, InlineRuntime(), OpenOptions(idle_cleaning=False))
        self.engine = log_of(self.volume.engine)
        self.new_sender()

    def close(self, *, killed=False):
        volume, self.volume = self.volume, None
        if volume:
            volume.abandon() if killed else volume.close()

    def new_sender(self):
        if self.source:
            self._settings = self.source.settings
            self.source.changes.close()
        self.source = Source(self.volume, self._settings)
        self.history = History(self.call, self._settings, self.store)

    def call(self, action, payload=b"", **given):
        self.meddle(action)
        fields, payload = self.run(self.source.answer(payload, action, **given))
        return json.loads(json.dumps(fields)), payload

    def run(self, work):
        return self.wait(self.engine.runtime.spawn(work))

    def wait(self, future):
        return self.engine.runtime.wait(future)

    def write(self, block, count=1, data=None):
        data = data or self.random.randbytes(count * BLOCK_BYTES)
        self.wait(self.engine.write(block * BLOCK_BYTES, data))
        return data

    def trim(self, block, count):
        self.wait(self.engine.zero(block * BLOCK_BYTES, count * BLOCK_BYTES))

    def flush(self):
        self.wait(self.engine.flush())

    def scatter(self, count, blocks=None):
        for _ in range(count):
            self.write(self.random.randrange(blocks or self.engine.size_bytes // BLOCK_BYTES))

    def contents(self):
        return bytes(self.wait(self.engine.read(0, self.engine.size_bytes)))

    def spoil(self, block):
        """On the device. It must not compress."""
        self.flush()
        address = self.engine.log.current_map().lookup(block)[ADDRESS]
        with (self.path / "data").open("r+b") as data:
            os.pwrite(data.fileno(), b"spoilt", address * BLOCK_BYTES + 100)

    def back_up(self, after=60, *, expect=None):
        """Notes what the point must hold: by default, what the volume does afterwards."""

        def give_up(error):
            raise error

        self.clock.advance(after)
        done = self.history.back_up(give_up)
        if done["made"] and expect is not False:
            self.expected[done["time"]] = expect or self.contents()
        return done

    def points(self):
        return self.target.listing().points

    def held_by(self, time=None):
        with closing(open_point(str(self.folder), None, time)) as point:
            return point.read(0, point.size_bytes)

    def prove(self):
        """Every point that is listed, and the newest against the volume."""
        assert verify(self.target, lambda *_: None).faults == []
        for point in self.points():
            if point.utc in self.expected:
                assert self.held_by(point.utc) == self.expected[point.utc], point.name
