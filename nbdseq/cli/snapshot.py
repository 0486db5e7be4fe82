"""Keep a log volume as it is now, to read, back up or return to later. All but rollback work while
the volume is served. A server exports each snapshot as VOLUME@NAME, and mount takes that too."""

import argparse
import json
import sys
from datetime import UTC, datetime
from typing import Any

from ftl.core.units import format_size
from ftl.layouts.log.snapshots.commands import check_name
from nbdseq.cli import arguments as types
from nbdseq.cli import s3_options
from nbdseq.control import snapshots
from nbdseq.control.caller import perform
from nbdseq.control.job import Operation

HELP = "create, list, delete or roll back to snapshots"
_ACTIONS = {
    "create": "take a snapshot; a file system that mount has mounted is frozen for that moment",
    "list": "show each one's name, time, and the space that deleting it would free",
    "delete": "delete one, unless a client has it open",
    "rollback": "return a stopped volume to a snapshot, and lose what was written since",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(
        dest="action", metavar="ACTION", required=True, help="one of these; each has its own --help"
    )
    for name, text in _ACTIONS.items():
        action = actions.add_parser(name, help=text, description=text, allow_abbrev=False)
        types.add_volume(action)
        if name == "list":
            action.add_argument("--json", action="store_true", help="print them as JSON")
        else:
            action.add_argument("name", metavar="NAME", help="the snapshot's name")
        if name == "rollback":
            action.add_argument("--force", action="store_true", help="destroy any later snapshots")
        s3_options.add_key_file(action)


def run(arguments: argparse.Namespace) -> int:
    def do(operation: Operation, **given: object) -> Any:
        return perform(arguments.volume, operation, given, key_file=arguments.key_file)

    if arguments.action == "list":
        _show(do(snapshots.LIST), as_json=arguments.json)
        return 0
    check_name(name := arguments.name, or_scheduled=arguments.action != "create")
    volume = types.printable(str(arguments.volume))
    if arguments.action == "create":
        from nbdseq.host.freezing import frozen

        # Nothing is printed meanwhile, since the output may go to a file on the frozen system.
        with frozen(arguments.volume) as troubles:
            uri = do(snapshots.CREATE, name=name)
        print(
            f"Created the snapshot {name} of {volume}"
            + (f", at {types.printable(uri)}" if uri else ".")
        )
        for trouble in map(types.printable, troubles):
            print(f"nbdseq: warning: {trouble}, so it may be as after a crash", file=sys.stderr)
    elif arguments.action == "delete":
        do(snapshots.DELETE, name=name)
        print(f"Deleted the snapshot {name} of {volume}.")
    else:
        destroyed = do(snapshots.ROLL_BACK, name=name, force=arguments.force)
        also = f", and destroyed {', '.join(destroyed)}" if destroyed else ""
        print(f"Rolled {volume} back to {name}{types.printable(also)}.")
    return 0


def _show(listed: list[dict[str, Any]], *, as_json: bool) -> None:
    times = [datetime.fromtimestamp(each["created_at"], UTC) for each in listed]
    if as_json:
        for each, time in zip(listed, times, strict=True):
            each["created_at"] = time.isoformat(timespec="seconds")
        print(json.dumps(listed, indent=2))
        return
    rows = [("NAME", "CREATED", "DELETING FREES")] + [
        (each["name"], f"{time.astimezone():%F %T}", format_size(each["freed_bytes"]))
        for each, time in zip(listed, times, strict=True)
    ]
    width = max(len(name) for name, _, _ in rows)
    for name, created, freed in rows:
        print(types.printable(f"{name:{width}}  {created:19}  {freed:>14}"))
