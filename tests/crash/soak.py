"""Cuts simulated volumes for as long as asked: python -m tests.crash.soak --cuts 100000"""

import argparse
import gc
import logging
import math
import secrets
import sys
import time
import traceback
from collections import Counter
from functools import partial
from multiprocessing import Pool

from tests.crash.kinds import KINDS
from tests.crash.simulator import Run, ViolationError

CUTS_PER_RUN = 100


def plan(cuts, names, first_seed=0):
    """The kind, seed and length of each run. Kinds take turns, and share the cuts by weight."""
    total = sum(KINDS[name].weight for name in names)
    runs = []
    for name in names:
        share = math.ceil(cuts * KINDS[name].weight / total)
        for index, done in enumerate(range(0, share, CUTS_PER_RUN)):
            runs.append((done / share, name, first_seed + index, min(CUTS_PER_RUN, share - done)))
    return [run[1:] for run in sorted(runs)]


def play(run, quick=False):
    try:
        tally = Run(*run, quick).play()
    except ViolationError as violation:
        return "".join(traceback.format_exception(violation))
    tally[f"of {run[0]}"] = tally["cuts"]
    return tally


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cuts", type=int, help="default: one run of each kind")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--kind", action="append", choices=KINDS, help="default: all")
    parser.add_argument("--seed", type=int, help="of each kind's first run; default: a fresh one")
    parser.add_argument(
        "--quick", action="store_true", help="audit and write over one recovered volume in ten"
    )
    arguments = parser.parse_args()
    names = arguments.kind or list(KINDS)
    seed = secrets.randbelow(10**9) if arguments.seed is None else arguments.seed
    print(f"--seed {seed}", flush=True)
    runs = [(name, seed, CUTS_PER_RUN) for name in names]
    if arguments.cuts:
        runs = plan(arguments.cuts, names, seed)
    total, started_at = Counter(), time.monotonic()
    logging.disable()
    # Every cut leaves an engine to the collector, which need not walk the imports each time.
    gc.freeze()
    gc.set_threshold(10_000, 2, 5)
    with Pool(arguments.jobs) as pool:
        for outcome in pool.imap_unordered(partial(play, quick=arguments.quick), runs):
            if isinstance(outcome, str):
                print(f"VIOLATION after {total['cuts']} cuts\n{outcome}")
                return 1
            total += outcome
            if sys.stderr.isatty():
                print(f"{total['cuts']} cuts", end="\r", file=sys.stderr)
    for what, count in sorted(total.items()):
        print(f"{count:8} {what}")
    print(f"{total['cuts']} cuts, no violation, {time.monotonic() - started_at:.0f} s")
    return 0


if __name__ == "__main__":
    sys.exit(main())
