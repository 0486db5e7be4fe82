"""A volume with zstd against one with compression off: python -m benchmarks.compression

Method
- Text is JSON readings of sensors, a line for each. Noise is random.
  fio repeats at most 512 bytes of a text, so the client is this program. It
  keeps 32 requests of 4 KiB in flight, at offsets that are drawn independently.
- In each round both volumes take a turn, in changing order. A row's figure is the median of the
  rounds' ratios. After a turn the server is flushed, stopped and synced.
- Writes on the plain disk get a new volume for each turn. Reads find it written once in order,
  and in the page cache.
- The slow disk is the one of `benchmarks.speed`, and needs root. Its volumes have a quarter of
  the size, are filled, and are overwritten twice at random. A turn then overwrites an eighth of
  the volume, with a flush after every 256 writes.
- Bytes are counted for one pass in order with writes of 1 MiB, once the server has stopped.
"""

import json
import random
import time
from contextlib import ExitStack, nullcontext
from statistics import median
from typing import NamedTuple

import numpy as np

from benchmarks import report
from benchmarks.contenders import OURS, cpu_seconds, fresh, in_turn
from benchmarks.readings import reading
from ftl.core.units import BLOCK_BYTES, GIB, MIB
from tests.rigs.client import READ, WRITE, Client, request
from tests.rigs.disks import slow_disk
from tests.rigs.server import nbdseq

VOLUMES = {"zstd": ("--compression=zstd",), "off": ("--compression=off",)}
_DEPTH, _POOL_BLOCKS, _FLUSH_EVERY = 32, 4096, 256
_REPLY_BYTES = 16


class Row(NamedTuple):
    title: str
    target: float
    data: str
    command: int = WRITE
    slow_disk: bool = False


ROWS = {
    "noise-write": Row("random writes of noise", 0.9, "noise"),
    "text-write": Row("random writes of text", 0.7, "text"),
    "text-read": Row("random reads of text", 0.7, "text", READ),
    "slow-full": Row("slow disk, full: random writes of text", 2, "text", slow_disk=True),
}


def pool_of(kind):
    rng, size_bytes = random.Random(0), _POOL_BLOCKS * BLOCK_BYTES
    if kind == "noise":
        return rng.randbytes(size_bytes)
    lines = (reading(rng, 1_700_000_000 + second)[2] for second in range(size_bytes // 150))
    return "\n".join(lines).encode()[:size_bytes]


def fill(contender, pool):
    with Client(contender.uri) as client:
        for offset in range(0, client.size_bytes, MIB):
            client.write(offset, pool[offset % len(pool) :][:MIB])
        client.flush()


def drive(contender, command, pool, count, flush_every=None):
    """Sends so many random requests, and returns how long they took."""
    header = np.frombuffer(request(command, length=BLOCK_BYTES), np.uint8)
    requests = np.tile(header, (_POOL_BLOCKS, 1))
    if command == WRITE:
        requests = np.hstack([requests, np.frombuffer(pool, np.uint8).reshape(-1, BLOCK_BYTES)])
    reply_bytes = _REPLY_BYTES + (BLOCK_BYTES if command == READ else 0)
    step, rng = flush_every or _POOL_BLOCKS, np.random.default_rng()
    replies = np.zeros((step, reply_bytes), np.uint8)
    with Client(contender.uri) as client:
        client.socket.settimeout(None)
        start = time.monotonic()
        for done in range(0, count, step):
            part = requests[done % _POOL_BLOCKS :][:step]
            offsets = rng.integers(client.size_bytes // BLOCK_BYTES, size=step) * BLOCK_BYTES
            part[:, 16:24] = offsets.astype(">u8").view(np.uint8).reshape(-1, 8)
            _exchange(client.socket, part, replies)
            if flush_every:
                client.flush()
        return time.monotonic() - start


def _exchange(socket, requests, replies):
    incoming, sent, received = replies.reshape(-1).data, 0, 0
    while received < len(incoming):
        if (allowed := min(received // replies.shape[1] + _DEPTH, len(requests))) > sent:
            socket.sendall(requests[sent:allowed].data)
            sent = allowed
        if not (length := socket.recv_into(incoming[received:])):
            raise ConnectionResetError("the server closed the connection")
        received += length
        if replies[(received - 1) // replies.shape[1], 4:8].any():
            break
    if replies[:, 4:8].any():
        raise OSError("the server refused a request")


def run_row(row, directory, options):
    pool, size_bytes, throttled, flush_every = pool_of(row.data), options.size, nullcontext, None
    count = size_bytes // BLOCK_BYTES // 2
    with ExitStack() as stack:
        if row.slow_disk:
            size_bytes, flush_every = size_bytes // 4 // MIB * MIB, _FLUSH_EVERY
            disk = stack.enter_context(slow_disk(directory, 3 * size_bytes + GIB))
            directory, throttled, count = disk.path, disk.throttled, size_bytes // BLOCK_BYTES // 8

        def new(name):
            return fresh(OURS, directory, size_bytes, *VOLUMES[name])

        prepared = {}
        for name in VOLUMES if row.slow_disk or row.command == READ else ():
            contender = prepared[name] = stack.enter_context(new(name))
            fill(contender, pool)
            if row.slow_disk:
                drive(contender, WRITE, pool, 2 * size_bytes // BLOCK_BYTES, flush_every)
            contender.pause()

        def take_turn(name):
            with nullcontext(prepared[name]) if prepared else new(name) as contender:
                contender.resume()
                before = cpu_seconds(contender.server)
                with throttled():
                    seconds = drive(contender, row.command, pool, count, flush_every)
                used_seconds = cpu_seconds(contender.server) - before
                contender.settle()
                contender.pause()
            report.progress(f"  {name:8}{count / seconds:10,.0f} requests/s")
            return {"rate": count / seconds, "cpu_seconds": used_seconds / count}

        return [
            {name: take_turn(name) for name in in_turn(list(VOLUMES), number)}
            for number in range(options.rounds)
        ]


def bytes_ratio(directory, size_bytes):
    with fresh(OURS, directory, size_bytes, *VOLUMES["zstd"]) as contender:
        fill(contender, pool_of("text"))
        contender.server.stop()
        facts = json.loads(nbdseq("info", contender.directory / "disk", "--json").stdout)
    return facts["client_written_bytes"] / facts["device_written_bytes"]


def line_of(row, rounds):
    ratios = [turns["zstd"]["rate"] / turns["off"]["rate"] for turns in rounds]
    cpu = (median(turns[name]["cpu_seconds"] for turns in rounds) * 1e6 for name in VOLUMES)
    return (
        row.title,
        f"{median(ratios):.2f}x",
        f"{min(ratios):.2f} to {max(ratios):.2f}",
        f"{row.target:g}x {report.verdict(median(ratios) >= row.target)}",
        *(f"{microseconds:.1f}" for microseconds in cpu),
    )


def main():
    parser = report.option_parser(__doc__)
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS))
    parser.add_argument("--rounds", type=report.count, default=3, help="default 3")
    parser.add_argument("--size", type=report.size, default="2G", help="of a volume (default 2G)")
    options = parser.parse_args()

    results = {}
    with report.workspace(options) as directory:
        for key in report.runnable(ROWS, options.rows):
            results[key] = run_row(ROWS[key], directory, options)
        saving = bytes_ratio(directory, options.size // 4 // MIB * MIB)
    report.print_table(
        ("Work", "Over off", "Range", "Target", "CPU µs/request", "with off"),
        [line_of(ROWS[key], rounds) for key, rounds in results.items()],
    )
    verdict = report.verdict(saving >= 3)
    print(f"\nText in order: {saving:.2f} client bytes for each device byte (3: {verdict})")
    print(f"Wrote {report.save_json('compression', options, results | {'bytes_ratio': saving})}")


if __name__ == "__main__":
    main()
