"""Keeps file systems busy, and knows what they must hold. It runs in a guest, so it stands alone.

    churn.py write STATE DIR...     until SIGTERM; STATE.N counts the rounds on the Nth directory
    churn.py verify STATE DIR...    after that, and after mounting them again

Any error or wrong byte ends it with status 1.
"""

import hashlib
import mmap
import os
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

BLOCK_BYTES, BLOCKS, FILES = 4096, 509, 8
#: After each round. It leaves an emulated processor time for other work.
PAUSE_SECONDS = float(os.environ.get("CHURN_PAUSE_SECONDS", 0))


def contents(number):
    return hashlib.md5(b"%d" % number).digest() * (BLOCK_BYTES // 16)


def place(number):
    return number * 37 % BLOCKS * BLOCK_BYTES


def write(directory, counter, stop):
    """Each round writes a block past the page cache, with no flush, and reads an earlier one. Every
    eighth also replaces a file, and syncs."""
    table = os.open(directory / "table", os.O_RDWR | os.O_CREAT | os.O_DIRECT)
    buffer, number = mmap.mmap(-1, BLOCK_BYTES), 0
    while not stop.is_set():
        buffer[:] = contents(number)
        assert os.pwrite(table, buffer, place(number)) == BLOCK_BYTES
        earlier = max(0, number - number % 50)
        os.preadv(table, [buffer], place(earlier))
        assert buffer[:] == contents(earlier), f"{directory}: round {earlier}"
        if number % 8 == 0:
            with open(directory / "new", "wb") as file:
                file.write(contents(number) * 20)
                file.flush()
                os.fsync(file.fileno())
            os.rename(directory / "new", directory / f"file{number // 8 % FILES}")
        number += 1
        os.pwrite(counter, b"%12d\n" % number, 0)
        stop.wait(PAUSE_SECONDS)


def verify(directory, rounds):
    table = (directory / "table").read_bytes()
    assert rounds > 0
    for number in range(max(0, rounds - BLOCKS), rounds):
        assert table[place(number) :][:BLOCK_BYTES] == contents(number), f"round {number}"
    for number in range(0, rounds, 8)[-FILES:]:
        assert (directory / f"file{number // 8 % FILES}").read_bytes() == contents(number) * 20


def main(action, state, *directories):
    counters = {Path(name): Path(f"{state}.{n}") for n, name in enumerate(directories)}
    if action == "verify":
        for directory, counter in counters.items():
            verify(directory, int(counter.read_text()))
        return
    stop = threading.Event()
    signal.signal(signal.SIGTERM, lambda *_: stop.set())
    with ThreadPoolExecutor(len(counters)) as pool:
        writers = []
        for directory, counter in counters.items():
            descriptor = os.open(counter, os.O_WRONLY | os.O_CREAT | os.O_TRUNC)
            writers.append(pool.submit(write, directory, descriptor, stop))
            writers[-1].add_done_callback(lambda _: stop.set())
        while not stop.wait(0.1):
            pass
    for writer in writers:
        writer.result()


if __name__ == "__main__":
    main(*sys.argv[1:])
