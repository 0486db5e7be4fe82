"""What the snapshots of a simulated volume must be, going by requests and replies alone.

A snapshot may have any value that a read could have given while it was taken. Once read, it must
never change. One whose creation or deletion was cut is either whole or gone.
"""

from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from tests.crash.media import SECTOR
from tests.crash.oracle import WrongDataError, fingerprints


@dataclass(frozen=True)
class Promise:
    #: Sectors, and the values that they may have.
    pieces: list
    #: False while a request is in flight that may create or delete it.
    certain: bool = False
    #: The value of every sector, once that has been seen.
    values: np.ndarray | None = None


class Promises:
    def __init__(self, windows):
        self._windows = windows
        #: By name, oldest first.
        self.by_name = {}
        #: The name that a rollback in flight goes to.
        self.rolling_back = None
        self.has_rolled_back = False

    def copy(self):
        twin = Promises(self._windows)
        twin.rolling_back, twin.has_rolled_back = self.rolling_back, self.has_rolled_back
        twin.by_name = {
            name: replace(p, pieces=p.pieces.copy()) for name, p in self.by_name.items()
        }
        return twin

    def certain(self):
        return [name for name, promise in self.by_name.items() if promise.certain]

    def change(self, name, **changes):
        self.by_name[name] = replace(self.by_name[name], **changes)

    def finish_rollback(self, oracle):
        names = list(self.by_name)
        for name in names[names.index(self.rolling_back) + 1 :]:
            del self.by_name[name]
        oracle.reset(self.by_name[self.rolling_back].values)
        self.rolling_back, self.has_rolled_back = None, True

    def check(self, name, offset, data):
        """A part of a snapshot, as a client has read it."""
        starts = np.concatenate([np.arange(at, at + size, SECTOR) for at, size in self._windows])
        first, seen = starts.searchsorted(offset), fingerprints(data)
        self._check(name, np.arange(first, first + len(seen)), seen)

    def verify(self, machine):
        """With nothing in flight. What a writable volume has shown binds it."""
        engine, contents = machine.engine, {}
        names = [snapshot.name for snapshot in engine.snapshots.all()]
        if names != [name for name, p in self.by_name.items() if p.certain or name in names]:
            raise WrongDataError(f"the snapshots are {names}, not {self.certain()}")
        for name in names:
            with closing(engine.snapshots.open(name)) as view:
                contents[name] = values = self._values(machine, view)
            self._check(name, np.arange(len(values)), values)
        contents[None] = self._values(machine, engine)
        for index, since in enumerate(names):
            until = machine.random.choice([*names[index + 1 :], None])
            changed = self._changed(engine, since, until)
            if ((contents[since] != contents[until]) & ~changed).any():
                raise WrongDataError(f"a change from {since} to {until} is not listed")
        if not engine.read_only:
            self.by_name = {name: Promise([], True, contents[name]) for name in names}

    def _check(self, name, sectors, seen):
        promise = self.by_name[name]
        if promise.values is not None:
            allowed = promise.values[sectors] == seen
        else:
            places, values = map(np.concatenate, zip(*promise.pieces, strict=True))
            found = np.zeros(places.max() + 1, np.uint64)
            found[sectors] = seen
            allowed = np.isin(sectors, places[found[places] == values])
        if not allowed.all():
            wrong = sectors[~allowed]
            raise WrongDataError(f"{len(wrong)} sectors of {name} are wrong, from {wrong[0]}")

    def _values(self, machine, engine):
        """Zeroes where it had not grown to yet."""
        parts = []
        for offset, length in self._windows:
            inside = min(length, engine.size_bytes - offset)
            data = machine.wait(engine.read(offset, inside)) if inside > 0 else b""
            parts.append(fingerprints(bytes(data).ljust(length, b"\0")))
        return np.concatenate(parts)

    def _changed(self, engine, since, until):
        flags = []
        for offset, length in self._windows:
            end = min(offset + length, engine.size_bytes)
            beyond = offset + length - max(offset, end)
            while offset < end:
                for size, changed in engine.snapshots.changes(since, until, offset, end - offset):
                    flags += [changed] * (size // SECTOR)
                    offset += size
            flags += [False] * (beyond // SECTOR)
        return np.array(flags)
