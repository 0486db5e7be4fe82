"""Running one fio job and reading its figures."""

import json
import random
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from tests.rigs.commands import RigError, run

#: Independent draws. fio's default visits each block once a pass, which flatters a cleaner.
UNIFORM = "--norandommap"
#: By default fio writes near copies of a few buffers, which deltas would shrink.
_NOISE = "--refill_buffers"
RANDOM_WRITES = ("--rw=randwrite", "--bs=4k", "--iodepth=32", _NOISE)
LARGE_WRITES = ("--rw=write", "--bs=1m", "--iodepth=4", _NOISE)
LARGE_READS = ("--rw=read", "--bs=1m", "--iodepth=4")


class Result(NamedTuple):
    requests: int
    size_bytes: int
    seconds: float
    p99_seconds: float
    longest_seconds: float


def run_job(*options):
    with TemporaryDirectory(prefix="nbdseq-") as scratch:
        output = Path(scratch, "output")
        run(
            *("fio", "--output-format=json", f"--output={output}", "--name=job", "--thread"),
            # A new seed each time: repeating a sequence kills old segments whole and in order.
            *("--randrepeat=0", f"--randseed={random.getrandbits(31)}"),
            *("--lat_percentiles=1", "--percentile_list=99"),
            *options,
            timeout=3600,
        )
        text = output.read_text()
    [job] = json.loads(text[text.index("{") :])["jobs"]
    side = max(job["read"], job["write"], key=lambda side: side["total_ios"])
    if job["error"] or not side["total_ios"]:
        raise RigError(f"fio failed or did nothing:\n{text}")
    return Result(
        requests=side["total_ios"],
        size_bytes=side["io_bytes"],
        seconds=side["runtime"] / 1e3,
        p99_seconds=side["lat_ns"]["percentile"]["99.000000"] / 1e9,
        longest_seconds=side["lat_ns"]["max"] / 1e9,
    )


def run_on(server, *options):
    return run_job("--ioengine=nbd", f"--uri={server.uri}", *options)
