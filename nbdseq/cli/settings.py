"""Change a volume's settings, served or not, or show its routine if none is named. The volume
remembers them, and its server takes the snapshots, makes the checks and sends the notices."""

import argparse
import socket
import sys
from collections.abc import Callable
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any

from ftl.core.errors import VolumeError
from ftl.format.codecs import COMPRESSIONS
from ftl.volume.directory import VolumeDirectory
from nbdseq.backup.times import format_duration, parse_duration
from nbdseq.cli import arguments as types
from nbdseq.cli import s3_options
from nbdseq.control.caller import perform
from nbdseq.control.settings import OFF, SET
from nbdseq.routine import posting
from nbdseq.routine.schedule import Schedule
from nbdseq.routine.settings import describe

HELP = "schedule snapshots, checks and notices, or change other settings"
_ROUTINE = ("snapshots", "check", "notify")
_TRIAL_SECONDS = 4.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    types.add_volume(parser)
    parser.add_argument(
        "--snapshots",
        type=_or_off(lambda text: str(Schedule.parse(text))),
        metavar="SCHEDULE",
        help="such as 24h,7d: hourly ones for 24 hours and daily ones for 7 days; or off",
    )
    parser.add_argument(
        "--check",
        type=_or_off(_interval),
        metavar="INTERVAL",
        help="how often to check and repair, such as 30d; or off",
    )
    parser.add_argument(
        "--notify",
        type=_or_off(posting.check_url),
        metavar="URL",
        help="where to post a sentence when the verdict changes, such as an ntfy topic; or off",
    )
    parser.add_argument("--compression", choices=COMPRESSIONS, help="for new writes")
    parser.add_argument(
        "--parity",
        type=types.switch,
        metavar="{on,off}",
        help="for new writes; nbdseq repair then gives it to the rest",
    )
    s3_options.add_key_file(parser)


def run(arguments: argparse.Namespace) -> int:
    names, path = ("compression", "parity", *_ROUTINE), arguments.volume
    wanted = {name: value for name in names if (value := vars(arguments)[name]) is not None}
    if not wanted:
        _show(path)
        return 0
    perform(path, SET, wanted, key_file=arguments.key_file)
    if compression := arguments.compression:
        print(f"Compression is {compression} for new writes.")
    if arguments.parity is not None:
        rest = "; nbdseq repair gives it to the rest" * arguments.parity
        print(f"Parity is {'on' if arguments.parity else 'off'} for new writes{rest}.")
    if snapshots := arguments.snapshots:
        stay = " Any that it has stay until you delete them, or their room is needed."
        print(_of_snapshots(None) + stay if snapshots == OFF else _of_snapshots(snapshots))
    if check := arguments.check:
        print(_of_checks(None if check == OFF else check))
    if url := arguments.notify:
        print(_of_notices(url != OFF), flush=True)
        if url != OFF:
            _try_out(url, path)
    return 0


def _or_off(parse: Callable[[str], Any]) -> Callable[[str], Any]:
    return types.checked(lambda text: OFF if text.strip().lower() == OFF else parse(text))


def _interval(text: str) -> float:
    if (seconds := parse_duration(text)) < 1:
        raise VolumeError(f"{text!r} is less than a second; off turns the checks off")
    return seconds


def _show(path: Path) -> None:
    directory = VolumeDirectory(path)
    routine = describe(directory, directory.read_manifest().volume_id)
    if routine["settings_error"]:
        raise VolumeError(routine["settings_error"])
    for line, error in (
        (_of_snapshots(routine["snapshots"]), routine["snapshot_error"]),
        (_of_checks(routine["check_every_seconds"]), routine["check_error"]),
        (_of_notices(routine["notifies"]), routine["notify_error"]),
    ):
        print(types.printable(f"{line} The last try failed: {error}." if error else line))


def _of_snapshots(schedule: str | None) -> str:
    if not schedule:
        return "The volume gets no scheduled snapshots."
    return f"Snapshots are {schedule}: one {Schedule.parse(schedule).in_words()}."


def _of_checks(seconds: float | None) -> str:
    if not seconds:
        return "The volume gets no scheduled checks."
    return f"The volume is checked and repaired every {format_duration(seconds)}."


def _of_notices(is_on: bool) -> str:
    return "A notice is posted when the verdict changes." if is_on else "No notices are posted."


def _try_out(url: str, path: Path) -> None:
    """The setting stays even if this fails: the network may be down just now."""
    name, outcome = VolumeDirectory(path).name, SimpleQueue[str | None]()
    sentence = f"Notices about the volume {name} on {socket.gethostname()} will come here."
    posting.start(url, types.printable(sentence), outcome.put)
    try:
        failure = outcome.get(timeout=_TRIAL_SECONDS)
    except Empty:
        failure = f"it has not answered in {_TRIAL_SECONDS:.0f} seconds"
    if failure:
        print(f"nbdseq: warning: the URL is set, but a test failed: {failure}", file=sys.stderr)
    else:
        print("A test notice has been accepted.")
