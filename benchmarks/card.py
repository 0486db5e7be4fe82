"""The wear of a memory card under a database, against file systems: python -m benchmarks.card

Method (needs root, and Debian's f2fs-tools and postgresql beside the tests' packages)
- The workloads are SQLite in WAL mode with synchronous=full, but for pgbench. A row is about 200
  bytes of JSON with a random id and a time to the microsecond, and has a random index key.
    recorder     two tables with eight indexes; each second ten new rows and a commit; a purge of
                 old rows every five minutes
    trickle      3 random rows of 400,000 updated every 0.7 s
    busy         100 random rows a commit, without a pause
    full         the same with 1,100,000 rows, once each contender has had to clean
    pgbench      PostgreSQL at scale 5, with five transactions a second
    noise        trickle, with random bytes for rows
    busy-noise   busy, with random bytes for rows
- Each rival's requests are recorded once: ext4 on 400M, F2FS on 512M in a QEMU guest, and btrfs
  with zstd on 768M. They are mounted with noatime, and the card obeys their trims.
- A 400M volume is given ext4's requests, at their recorded times if the workload has pauses. Its
  whole directory is on a card with ext4, whose requests are recorded in turn. It sends no trims.
- The host's file systems are synced every 30 s, when Linux by default writes dirty pages back, so
  that this machine's own setting does not matter.
- Each recording is then repeated on both emulated cards, of 768M with erase blocks of 1M and
  written full once, until their copying has settled. A rival's repeats go to the same addresses,
  which flatters it on nand-page. The volume's go round its data file, as its log does.
- Only "full" runs long enough for a volume to clean.
- The headline is the least ratio to the best rival on either card, leaving out the random bytes.
- It takes about an hour, mostly asleep, and 8 GiB. A run that falls 5% behind its pace fails.
"""

import os
import shlex
import sys
from functools import partial
from itertools import chain
from pathlib import Path

from benchmarks import card_volume, report
from benchmarks.card_flash import CARDS, programmed_pages, received_pages
from benchmarks.card_rivals import CARD_BYTES, RIVALS, UNDER_THE_VOLUME, Recording, record
from benchmarks.card_turns import side_by_side
from benchmarks.card_workloads import WORKLOADS, postgres_programs
from tests.rigs import guest
from tests.rigs.card import PAGE_BYTES, PROGRAMS, pages_of
from tests.rigs.recording import parts

OURS, LOG_ALONE, RECEIVED = "nbdseq", "its log alone", "received"


def recording_of(name, rival, options):
    workload = WORKLOADS[name]
    warm_up = workload.warm_up + (workload.ageing if rival == UNDER_THE_VOLUME else 0)
    lengths = (max(1, steps // options.shorten) for steps in (warm_up, workload.count))
    return Recording(name, rival, *lengths, options.recordings)


def batches(recordings):
    """Those that never pause one by one, and then the rest together."""
    yield from ([each] for each in recordings if not each.planned_seconds)
    if paced := [each for each in recordings if each.planned_seconds]:
        yield paced


def announce(what, batch):
    report.progress(f"{what} {', '.join(each.path.name for each in batch)}")


def record_missing(recordings, directory):
    missing = [each for each in recordings if not each.path.exists()]
    files = directory / "files"
    for name in dict.fromkeys(each.name for each in missing):
        report.progress(f"building {name}")
        (files / name).mkdir(parents=True)
        WORKLOADS[name].build(files / name)
    for batch in batches(missing):
        announce("recording", batch)
        record(batch, files, directory)


def commits(recording):
    return recording.count * recording.workload.commits_per_step


def pages_per_commit(recording, before, counted, log=None):
    pages = {card: programmed_pages(card, CARD_BYTES, before, counted, log) for card in CARDS}
    pages[RECEIVED] = received_pages(counted)
    return {key: total / commits(recording) for key, total in pages.items()}


def rival_wear(recording):
    announce("counting", [recording])
    steps, first = parts(recording.path), recording.warm_up + 1
    return pages_per_commit(recording, list(chain(*steps[:first])), list(chain(*steps[first:])))


def volume_wear(recording, outcome):
    wear, log, causes, moved_bytes = outcome
    in_log = [
        request
        for request in wear.counted
        if any(first <= pages_of(request).start < after for first, after in log)
    ]
    details = {
        "causes": {cause: causes[cause] / commits(recording) for cause in card_volume.CAUSES},
        "cleaner": moved_bytes / PAGE_BYTES / commits(recording),
    }
    return {
        OURS: pages_per_commit(recording, wear.before, wear.counted, log) | details,
        LOG_ALONE: pages_per_commit(recording, wear.before, in_log, log),
    }


def measure(options, directory):
    """Pages for each commit, by workload, contender and card."""
    rivals = dict.fromkeys((UNDER_THE_VOLUME, *options.rivals))
    results = {name: {} for name in options.workloads}
    recordings = [recording_of(name, rival, options) for name in results for rival in rivals]
    record_missing(recordings, directory)
    for batch in batches([each for each in recordings if each.rival == UNDER_THE_VOLUME]):
        announce("giving a volume", batch)
        settings = (directory, options.create, options.serve)
        outcomes = side_by_side([partial(card_volume.replay, each, *settings) for each in batch])
        for recording, outcome in zip(batch, outcomes, strict=True):
            results[recording.name] |= volume_wear(recording, outcome)
    for recording in recordings:
        results[recording.name][recording.rival] = rival_wear(recording)
    return results


def lead(wear, card):
    """The ratio to the best rival, and that rival."""
    return min((wear[rival][card] / wear[OURS][card], rival) for rival in RIVALS if rival in wear)


def headline(results):
    """For each card, the least lead on a realistic workload: ratio, rival and workload."""
    names = [name for name in results if WORKLOADS[name].realistic]
    if not names:
        return {}
    return {card: min((*lead(results[name], card), name) for name in names) for card in CARDS}


def print_ratios(results):
    rivals = [rival for rival in RIVALS if all(rival in wear for wear in results.values())]
    titles = [RIVALS[rival].title for rival in rivals]
    pages, ratios = [], []
    for card in CARDS:
        for name, wear in results.items():
            case, ours = f"{card}, {name}", wear[OURS][card]
            theirs = [wear[rival][card] for rival in rivals]
            pages.append((case, *(f"{each:,.1f}" for each in (ours, *theirs))))
            ratios.append((case, *(f"{each / ours:.2f}" for each in (*theirs, min(theirs)))))
    report.print_table(("Pages programmed for a commit", OURS, *titles), pages)
    report.print_table(("Times fewer than", *titles, "the best"), ratios)


def print_causes(results):
    received, programmed = [], []
    for name, wear in results.items():
        ours = wear[OURS]
        figures = (*ours["causes"].values(), ours[RECEIVED], ours["cleaner"])
        received.append((name, *(f"{each:,.2f}" for each in figures)))
        for card in CARDS:
            alone = wear[LOG_ALONE][card]
            figures = (ours[card], ours[card] - ours[RECEIVED], alone)
            cells = (*(f"{each:,.2f}" for each in figures), f"{1 - alone / ours[card]:.0%}")
            programmed.append((f"{card}, {name}", *cells))
    header = ("Pages received for a commit", *card_volume.CAUSES, "all", "moved by the cleaner")
    report.print_table(header, received)
    header = ("Pages programmed for a commit", "all", "the card's copying", LOG_ALONE)
    report.print_table((*header, "share of the rest"), programmed)


def parse_options():
    parser = report.option_parser(__doc__)
    for name, choices in (("--workloads", WORKLOADS), ("--rivals", RIVALS)):
        parser.add_argument(name, nargs="+", choices=choices, default=list(choices))
    for command, example in (("create", "--spare 30%%"), ("serve", "--placement none")):
        parser.add_argument(
            f"--{command}",
            type=shlex.split,
            default=[],
            metavar="OPTIONS",
            help=f"more options for nbdseq {command}, such as --{command}='{example}'",
        )
    parser.add_argument(
        "--recordings",
        type=Path,
        metavar="DIRECTORY",
        help="keep the rivals' recordings here and reuse them; empty it if a workload changes",
    )
    parser.add_argument(
        "--shorten",
        type=report.count,
        default=1,
        metavar="TIMES",
        help="take so many times fewer steps, for a rough look",
    )
    return parser.parse_args()


def main():
    options = parse_options()
    if os.geteuid() != 0:
        sys.exit("mounting needs root")
    if "pgbench" in options.workloads and not postgres_programs():
        sys.exit("pgbench needs PostgreSQL")
    programs = [*PROGRAMS, *(RIVALS[rival].mkfs[0] for rival in options.rivals)]
    if any(RIVALS[rival].in_guest for rival in options.rivals):
        programs += guest.HOST_PROGRAMS

    with report.workspace(options, *dict.fromkeys(programs)) as directory:
        # PostgreSQL runs as another user.
        directory.chmod(0o711)
        options.recordings = options.recordings or directory
        options.recordings.mkdir(parents=True, exist_ok=True)
        results = measure(options, directory)

    print_ratios(results)
    print_causes(results)
    print()
    for card, (ratio, rival, name) in headline(results).items():
        print(f"Least lead on {card}: {ratio:.2f}, over {RIVALS[rival].title} under {name}")
    print(f"\nWrote {report.save_json('card', options, results)}")


if __name__ == "__main__":
    main()
