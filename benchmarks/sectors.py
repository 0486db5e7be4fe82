"""What bad sectors cost, against file systems: python -m benchmarks.sectors

Method (needs root)
- Each contender gets a disk image of 1G, and the same 4,000 files, of 100 KiB each. Half are text
  and half are noise. For nbdseq the image is a default volume's data, with ext4 on top.
- Then the same 100 random sectors of each image are overwritten with noise, in each of the rounds.
  They are drawn from the whole image, so a contender that uses less of it is hit less often.
  With --aimed they are drawn from the blocks that each contender has written instead.
- The image is mounted again, and every file is read. A file is lost if that fails or gives other
  bytes, and the latter are also counted by themselves. No repair tool is run.
- The space spent is the image's blocks that are not blank, less those that it had without files.
"""

import hashlib
import os
import random
import sys
from contextlib import ExitStack, contextmanager
from statistics import mean

from benchmarks import report
from benchmarks.compression import pool_of
from ftl.core.units import BLOCK_BYTES, GIB, MIB, SECTOR_BYTES
from tests.rigs.commands import RigError, run
from tests.rigs.disks import MKFS, attached, loop_device, mounted, sparse_file
from tests.rigs.server import Server, create

_FILES, _FILE_BYTES, _BAD_SECTORS = 4000, 100 * 1024, 100
#: With its spare and its parity, it just fits the image.
_VOLUME_BYTES = 792 * MIB
CONTENDERS = {
    "ext4": (MKFS["ext4"], None),
    "btrfs": (MKFS["btrfs"], None),
    "btrfs with dup": ((*MKFS["btrfs"], "--data", "dup"), None),
    "nbdseq without parity": (MKFS["ext4"], ("--parity=off",)),
    "nbdseq": (MKFS["ext4"], ()),
}


def contents():
    text, rng = pool_of("text"), random.Random(0)
    for number in range(_FILES):
        start = rng.randrange(len(text) - _FILE_BYTES)
        yield str(number), text[start:][:_FILE_BYTES] if number % 2 else rng.randbytes(_FILE_BYTES)


@contextmanager
def device_of(place, is_volume):
    with ExitStack() as stack:
        if not is_volume:
            yield stack.enter_context(loop_device(place / "data"))
            return
        server = stack.enter_context(Server(place))
        with attached(server.uri, place.parent) as device:
            yield device
        server.stop()


def written_blocks(path):
    with path.open("rb") as image:
        blocks = iter(lambda: image.read(BLOCK_BYTES), b"")
        return [number for number, block in enumerate(blocks) if block != bytes(BLOCK_BYTES)]


def prepare(place, mkfs, options):
    """Returns the blocks that it has written, and the bytes that the files have added."""
    if options is None:
        place.mkdir()
        sparse_file(place / "data", GIB)
    else:
        create(place, _VOLUME_BYTES, *options)
    with device_of(place, options is not None) as device:
        run(*mkfs, device)
    empty = len(written_blocks(place / "data"))
    with device_of(place, options is not None) as device, mounted(device, place.parent / "m") as at:
        for name, data in contents():
            (at / name).write_bytes(data)
    written = written_blocks(place / "data")
    return written, (len(written) - empty) * BLOCK_BYTES


def count_losses(place, is_volume, digests):
    """Returns the files that are lost, and those of them that gave wrong bytes."""
    good = wrong = 0
    with ExitStack() as stack:
        try:
            device = stack.enter_context(device_of(place, is_volume))
            point = stack.enter_context(mounted(device, place.parent / "m", "-o", "ro"))
        except RigError:
            return len(digests), 0
        for name, digest in digests.items():
            try:
                is_right = hashlib.sha1((point / name).read_bytes()).digest() == digest
            except OSError:
                continue
            good, wrong = good + is_right, wrong + (not is_right)
    return len(digests) - good, wrong


def measure(name, directory, digests, options):
    mkfs, create_options = CONTENDERS[name]
    whole, spoilt, rounds = directory / "whole", directory / "spoilt", []
    written, spent_bytes = prepare(whole, mkfs, create_options)
    size_bytes, per_block = (whole / "data").stat().st_size, BLOCK_BYTES // SECTOR_BYTES
    for number in range(options.rounds):
        rng = random.Random(number)
        run("cp", "-a", whole, spoilt)
        with (spoilt / "data").open("r+b") as image:
            for sector in rng.sample(range(GIB // SECTOR_BYTES), _BAD_SECTORS):
                if options.aimed:
                    sector = rng.choice(written) * per_block + sector % per_block
                if sector * SECTOR_BYTES < size_bytes:
                    os.pwrite(image.fileno(), rng.randbytes(SECTOR_BYTES), sector * SECTOR_BYTES)
        rounds.append(count_losses(spoilt, create_options is not None, digests))
        run("rm", "-r", spoilt)
    run("rm", "-r", whole)
    report.progress(f"{name}: {rounds}")
    lost, wrong = map(mean, zip(*rounds, strict=True))
    return {"lost": lost, "wrong": wrong, "spent": spent_bytes / (_FILES * _FILE_BYTES)}


def main():
    parser = report.option_parser(__doc__)
    parser.add_argument("--rounds", type=report.count, default=3, help="default 3")
    parser.add_argument("--aimed", action="store_true", help="spoil only what has been written")
    options = parser.parse_args()
    if os.geteuid() != 0:
        sys.exit("mounting needs root")
    digests = {name: hashlib.sha1(data).digest() for name, data in contents()}
    with report.workspace(options, "nbdfuse", "mkfs.btrfs") as directory:
        results = {name: measure(name, directory, digests, options) for name in CONTENDERS}
    report.print_table(
        ("Contender", "Files lost", "Of those, unnoticed", "Space for each byte"),
        [
            (name, f"{each['lost']:.1f}", f"{each['wrong']:.1f}", f"{each['spent']:.3f}")
            for name, each in results.items()
        ],
    )
    print(f"\nWrote {report.save_json('sectors', options, results)}")


if __name__ == "__main__":
    main()
