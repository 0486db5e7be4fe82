"""A memory card with ext4 that records its requests, and knows which file caused them. Needs root.

Each write is charged to the file that held its blocks at the next look, or failing that at the
latest one. A file that comes and goes between two looks is taken for metadata.
"""

import re
from collections import Counter
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from tests.rigs import recording
from tests.rigs.commands import run
from tests.rigs.disks import MKFS, mounted

PROGRAMS = ("nbdfuse", "losetup", "mkfs.ext4", "debugfs", "filefrag")
PAGE_BYTES = 4096
#: No file has these names, since a file's is relative to the mount.
JOURNAL, METADATA = "/journal", "/metadata"

_EXTENT = re.compile(r"^ *\d+: +\d+\.\. *\d+: +(\d+)\.\. *(\d+):(.*)$", re.MULTILINE)


@dataclass
class Wear:
    #: The requests before `start`, and after it.
    before: list[recording.Request]
    counted: list[recording.Request]
    #: By file, `JOURNAL` or `METADATA`.
    received_bytes: dict[str, int]
    #: Each file's ranges of pages at the end.
    extents: dict[str, list[tuple[int, int]]]


def pages_of(request):
    return range(request.offset // PAGE_BYTES, -(-(request.offset + request.length) // PAGE_BYTES))


class Card:
    """`path` is the mount. Call `start`, write, and call `finish` once."""

    def __init__(self, size_bytes, disk, trace, attachment, device, path):
        self._size_bytes = size_bytes
        self._disk = disk
        self._trace = trace
        self._attachment = attachment
        self.path = path
        journal = run("debugfs", "-R", "blocks <8>", device).stdout
        self._journal = [int(block) for block in journal.split()]
        #: Each file's extents, at each mark.
        self._looks = []

    def start(self):
        """Nothing that was written before this is counted."""
        self.sync()
        self.look()

    def sync(self):
        run("sync", "--file-system", self.path)

    def look(self):
        """Note where the files are. Call it before deleting one, and only after `start`."""
        extents = {}
        for file in self.path.rglob("*"):
            if file.is_file():
                # The file may be gone by now.
                listing = run("filefrag", "-e", f"-b{PAGE_BYTES}", file, status=None).stdout
                extents[str(file.relative_to(self.path))] = [
                    (int(first), int(last) + 1)
                    for first, last, flags in _EXTENT.findall(listing)
                    if "unknown_loc" not in flags
                ]
        self._disk.mark()
        self._looks.append(extents)

    def finish(self):
        """Sync, and return what `wear` does."""
        self.sync()
        self.look()
        return self.wear()

    def wear(self):
        """What came between `start` and the last look. The card is gone after this."""
        self._attachment.close()
        before, *parts = recording.parts(self._trace)
        return Wear(before, list(chain(*parts)), self._charge([[], *parts]), self._looks[-1])

    def _charge(self, parts):
        names = [METADATA, JOURNAL]
        owners = np.zeros(self._size_bytes // PAGE_BYTES, np.int64)
        owners[self._journal] = names.index(JOURNAL)
        charged = Counter()
        for requests, files in zip(parts, self._looks, strict=True):
            for name, extents in files.items():
                if name not in names:
                    names.append(name)
                for first, after in extents:
                    owners[first:after] = names.index(name)
            writes = (each for each in requests if each.kind == recording.HOLLOW_WRITE)
            pages = np.fromiter(chain.from_iterable(map(pages_of, writes)), np.int64)
            counts = np.bincount(owners[pages], minlength=len(names))
            charged.update(dict(zip(names, counts.tolist(), strict=True)))
        return {name: pages * PAGE_BYTES for name, pages in charged.items() if pages}


@contextmanager
def memory_card(directory, size_bytes):
    with TemporaryDirectory(dir=directory) as scratch, ExitStack() as attachment:
        scratch = Path(scratch)
        trace = scratch / "trace"
        disk = attachment.enter_context(recording.recording_disk(trace, size_bytes, scratch))
        device = attachment.enter_context(recording.in_order(disk, scratch))
        # A discard would make it a new card again.
        *mkfs, extended = MKFS["ext4"]
        run(*mkfs, f"{extended},nodiscard", device)
        path = attachment.enter_context(mounted(device, scratch / "mount"))
        yield Card(size_bytes, disk, trace, attachment, device, path)
