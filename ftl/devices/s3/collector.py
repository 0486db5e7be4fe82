"""Deletes the objects that no inventory will name again.

It judges by a root that is known to have reached the bucket. Whoever takes over starts from that
root or a later one, and numbers new objects higher than any here. So even a server that is fenced,
and does not know it yet, deletes nothing that is needed.
"""

import threading
import time
from contextlib import suppress

from ftl.devices.s3.bucket import Bucket, OutageError
from ftl.devices.s3.inventory import Inventory

_SWEEP_SECONDS = 6 * 3600
#: With more names than this waiting, a sweep finds them instead.
_MOST_WAITING = 100_000


class Collector:
    def __init__(self, bucket: Bucket, inventory: Inventory) -> None:
        self._bucket = bucket
        self._inventory = inventory
        self._changed = threading.Condition()
        self._waiting: list[str] = []
        self._overflowed = False
        self._stopping = False
        self._thread = threading.Thread(target=self._run, name="s3-collect", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        with self._changed:
            self._stopping = True
            self._changed.notify()
        if self._thread.is_alive():
            self._thread.join()

    def add(self, names: list[str]) -> None:
        with self._changed:
            if len(self._waiting) + len(names) > _MOST_WAITING:
                self._overflowed = True
            else:
                self._waiting += names
            self._changed.notify()

    def collect(self) -> None:
        """Delete what has been added."""
        with self._changed:
            names, self._waiting = self._waiting, []
            overflowed, self._overflowed = self._overflowed, False
        self._bucket.delete(names)
        if overflowed:
            self.sweep()

    def sweep(self) -> None:
        """Delete what crashes, fenced servers and late requests have left. A stop cuts it short."""
        for names in self._bucket.listings(f"{self._inventory.root.volume}/"):
            self._bucket.delete([name for name in names if self._inventory.is_orphan(name)])
            if self._stopping:
                return

    def _run(self) -> None:
        # Requests are given up only when the volume stops, and the next start sweeps.
        with suppress(OutageError):
            self.sweep()
            swept_at = time.monotonic()
            while not self._stopping:
                with self._changed:
                    self._changed.wait_for(
                        lambda: self._waiting or self._overflowed or self._stopping, _SWEEP_SECONDS
                    )
                self.collect()
                if time.monotonic() - swept_at >= _SWEEP_SECONDS:
                    self.sweep()
                    swept_at = time.monotonic()
