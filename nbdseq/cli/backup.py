"""Copy a log volume to a folder or a bucket every minute, by itself, and look at such a backup.
Each point is the volume as a power cut at that moment would have left it. nbdseq restore makes a
volume of one."""

import argparse
import json
import shlex
import sys
from contextlib import closing
from datetime import datetime

from ftl.core.errors import VolumeError
from ftl.core.units import BLOCK_BYTES, format_size
from nbdseq.backup.settings import EVERY_SECONDS, KEEP_SECONDS
from nbdseq.cli import arguments as types
from nbdseq.cli import backup_mount, check, s3_options

HELP = "back a volume up continuously, or list, verify or mount its backup"
_ACTIONS = {
    "set": "back a volume up to a target from now on, whenever it is served",
    "now": "return once all that the volume has been given is in its target",
    "off": "stop backing a volume up; its target stays as it is",
    "list": "show the points that a target has, oldest first",
    "verify": "read all of a target and prove each point; exits as check does",
}
_LEAST_SECONDS = 1


def add_target(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("target", metavar="TARGET", help="a folder, or s3://BUCKET/PREFIX")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(
        dest="action", metavar="ACTION", required=True, help="one of these; each has its own --help"
    )
    parsers = {
        name: actions.add_parser(name, help=text, description=text, allow_abbrev=False)
        for name, text in _ACTIONS.items()
    }
    for name in "set", "now", "off":
        types.add_volume(parsers[name])
    for name in "set", "list", "verify":
        add_target(parsers[name])
        meaning = "encrypt the backup with" if name == "set" else "unlock the backup with"
        s3_options.add_key_file(parsers[name], f"{meaning} this file's contents")
    s3_options.add_key_file(parsers["now"], "the key file of a stopped, encrypted volume in s3://")
    for option, default, seconds, meaning in (
        ("--every", "1m", EVERY_SECONDS, "how often a point is made, if anything has changed"),
        (
            "--keep",
            "30d",
            KEEP_SECONDS,
            "how long daily points are kept; others are kept no longer",
        ),
    ):
        parsers["set"].add_argument(
            option,
            type=types.checked(_duration),
            default=seconds,
            metavar="DURATION",
            help=f"{meaning} (default: {default})",
        )
    parsers["list"].add_argument("--json", action="store_true", help="print them as JSON")
    backup_mount.add_arguments(
        actions.add_parser(
            "mount", help=backup_mount.HELP, description=backup_mount.__doc__, allow_abbrev=False
        )
    )


def run(arguments: argparse.Namespace) -> int:
    actions = {"set": _set, "now": _now, "off": _off, "list": _list, "verify": _verify}
    actions["mount"] = backup_mount.run
    return actions[arguments.action](arguments)


def _duration(text: str) -> float:
    from nbdseq.backup.times import parse_duration

    if (seconds := parse_duration(text)) < _LEAST_SECONDS:
        raise VolumeError(f"{text!r} is too short: the least is {_LEAST_SECONDS}s")
    return seconds


def _say(text: str) -> None:
    print(types.printable(text))


def _warn(text: str) -> None:
    print(f"nbdseq: warning: {types.printable(text)}", file=sys.stderr)


def _set(arguments: argparse.Namespace) -> int:
    from nbdseq.backup.setup import set_backup
    from nbdseq.backup.times import format_duration

    volume, every, keep = arguments.volume, arguments.every, arguments.keep
    is_served = set_backup(volume, arguments.target, every, keep, arguments.key_file)
    _say(
        f"Backing {volume} up to {arguments.target} every {format_duration(every)}, "
        f"{'encrypted' if arguments.key_file else 'unencrypted'}, "
        f"and keeping points for {format_duration(keep)}."
    )
    command = shlex.join(["nbdseq", "backup", "now", str(volume)])
    if is_served:
        _say(f"The first point is under way. To wait for it, run: {command}")
    else:
        _say(f"It begins when the volume is served. To make a point before that, run: {command}")
    if arguments.key_file:
        _say("Keep a copy of the key file on another machine: nothing can be restored without it.")
    return 0


def _now(arguments: argparse.Namespace) -> int:
    from nbdseq.backup.points import local_text
    from nbdseq.backup.setup import back_up_now

    with types.progress_bar("backing up") as progress:
        done = back_up_now(arguments.volume, arguments.key_file, progress)
    time = local_text(datetime.fromisoformat(done["time"]))
    if done["made"]:
        _say(f"Made the point of {time}, and sent {format_size(done['sent_bytes'])}.")
    else:
        _say(f"Nothing has changed since the point of {time}.")
    if damaged := done["damaged_blocks"]:
        _warn(
            f"{format_size(damaged * BLOCK_BYTES)} of the volume cannot be read; the point has the "
            "last good copy of that, where there is one"
        )
    if done["trouble"]:
        _warn(done["trouble"])
    return 0


def _off(arguments: argparse.Namespace) -> int:
    from nbdseq.backup.setup import turn_off

    if turn_off(arguments.volume):
        _say(f"{arguments.volume} is no longer backed up. Its target keeps the points that it has.")
    else:
        _say(f"{arguments.volume} has no backup.")
    return 0


def _list(arguments: argparse.Namespace) -> int:
    from nbdseq.backup.reading import describe_points
    from nbdseq.backup.target import Target

    with closing(Target.open(arguments.target, arguments.key_file)) as target:
        described = describe_points(target)
    if arguments.json:
        print(json.dumps(list(described.values()), indent=2))
        return 0
    print(f"{'TIME':23}  {'KIND':8}  {'STORED':>10}")
    for point, facts in described.items():
        size = "" if facts["stored_bytes"] is None else format_size(facts["stored_bytes"])
        note = "" if facts["complete"] else "  incomplete; run nbdseq backup verify"
        print(f"{point}  {facts['kind']:8}  {size:>10}{note}")
    return 0


def _verify(arguments: argparse.Namespace) -> int:
    from nbdseq.backup.stores import BrokenError
    from nbdseq.backup.target import Target
    from nbdseq.backup.verifying import verify

    try:
        with (
            closing(Target.open(arguments.target, arguments.key_file)) as target,
            types.progress_bar("verifying") as progress,
        ):
            verdict = verify(target, progress)
    except BrokenError as error:
        _say(f"{arguments.target} is damaged: {error}, which affects every point.")
        return check.DAMAGED
    except VolumeError as error:
        print(f"nbdseq: {types.printable(str(error))}", file=sys.stderr)
        return check.COULD_NOT_CHECK
    listing = verdict.listing
    for fault, points in verdict.faults:
        _say(f"fault: {fault}, which affects {listing.in_words(points) if points else 'no point'}")
    if points := [point for point in verdict.with_damage if point in listing.points]:
        _warn(f"the volume had damaged blocks at {listing.in_words(points)}")
    count = len(listing.points)
    if not verdict.faults:
        size = format_size(verdict.read_bytes)
        _say(f"{arguments.target} is sound: {count} point{'s' * (count != 1)} in {size}.")
        return 0
    sound = count - len({point for _, points in verdict.faults for point in points})
    _say(
        f"{arguments.target} is damaged; {sound} of its {count} points are sound. Move any damaged "
        "object out of it, and the volume's next point will not depend on that."
    )
    return check.DAMAGED
