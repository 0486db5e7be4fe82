"""Real file systems on images. Each block of a file begins with a mark, so that where it lies is
known from the image's bytes alone."""

import math
import mmap
import os
import re
from contextlib import contextmanager
from random import Random

from ftl.core.units import BLOCK_BYTES, MIB
from nbdseq.files.disk import Disk
from nbdseq.files.spans import Spans
from nbdseq.files.survey import survey
from tests.rigs.commands import run
from tests.rigs.disks import MKFS, loop_device, mounted, sparse_file
from tests.rigs.needs import need_programs, need_root

SIZE_BYTES = 320 * MIB


def mark(tag):
    return f"<<{tag}>>".encode()


def marked(tag, blocks=1):
    random = Random(tag)
    return b"".join(
        (mark(tag) + random.randbytes(BLOCK_BYTES))[:BLOCK_BYTES] for _ in range(blocks)
    )


def put(path, tag, blocks=1, *, stride=1, sync=False):
    """A stride leaves holes, so that each block is an extent of its own."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb", buffering=0) as file:
        data = marked(tag, blocks)
        for index in range(blocks):
            block = data[index * BLOCK_BYTES : (index + 1) * BLOCK_BYTES]
            os.pwrite(file.fileno(), block, index * stride * BLOCK_BYTES)
        if sync:
            os.fsync(file.fileno())
    return path


def places(image, needle, length=1024):
    """The start of each block of the image that has these bytes."""
    found = []
    with image.open("rb") as file, mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as data:
        end, last = 0, os.fstat(file.fileno()).st_size
        while end < last:
            try:
                start = os.lseek(file.fileno(), end, os.SEEK_DATA)
            except OSError:
                break
            end = os.lseek(file.fileno(), start, os.SEEK_HOLE)
            found += [
                each.start() for each in re.compile(re.escape(needle)).finditer(data, start, end)
            ]
    assert found
    return sorted({(at - at % length, length) for at in found})


def named(image, ranges, *, deadline=math.inf, sector_bytes=512, note=lambda offset: None):
    with image.open("rb") as file:

        def read(offset, length):
            for at in range(offset - offset % BLOCK_BYTES, offset + length, BLOCK_BYTES):
                note(at)
            return os.pread(file.fileno(), length, offset)

        return survey(
            Disk(read, image.stat().st_size, Spans(ranges), deadline), lambda: sector_bytes
        )


def paths(naming):
    return [file.path for file in naming.files]


def made(directory, kind, *options):
    need_root()
    need_programs("losetup", MKFS[kind][0])
    image = sparse_file(directory / "image", SIZE_BYTES)
    run(*MKFS[kind], *options, image)
    return image


@contextmanager
def in_use(image, *options):
    with loop_device(image) as device, mounted(device, image.with_name("mount"), *options) as point:
        yield point
