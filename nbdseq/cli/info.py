"""Show a volume's shape, how full it is, and what it has written. Works while the volume is being
served, and changes nothing."""

import argparse
import json
import sys

from ftl.volume.directory import VolumeDirectory
from ftl.volume.outlook import shortfall
from ftl.volume.wear import advice
from nbdseq.cli import arguments as types
from nbdseq.monitor import channel, resting
from nbdseq.monitor.facts import Facts, trouble
from nbdseq.monitor.panels import panels

HELP = "describe a volume, served or not"
_AT_REST = {
    "stopped": "not being served",
    "unclean": "was not stopped cleanly, or is open in another program; as of its last commit",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    types.add_volume(parser)
    parser.add_argument("--json", action="store_true", help="print every figure, as JSON")


def run(arguments: argparse.Namespace) -> int:
    directory = VolumeDirectory(arguments.volume)
    facts = channel.ask(directory.path) or resting.read_facts(directory)
    lack = shortfall(directory)
    if arguments.json:
        print(json.dumps(facts, indent=2))
        if lack:
            print(f"nbdseq: warning: {types.printable(str(lack))}", file=sys.stderr)
        return 0
    lines = [f"{facts['name']}: {_state(facts)}"]
    lines += [f"WARNING: {reason}" for reason in (trouble(facts), lack) if reason]
    for title, rows in panels(facts):
        lines += ["", title, *(f"  {label:19} {text}" for label, text in rows)]
    server = facts["server"]
    if tips := [*advice(directory, written_to=bool(server and not server["read_only"]))]:
        lines += ["", "To spare a card", *(f"  {tip}" for tip in tips)]
    print("\n".join(map(types.printable, lines)))
    return 0


def _state(facts: Facts) -> str:
    if server := facts["server"]:
        return f"being served{' read-only' * server['read_only']} at {server['uri']}"
    return _AT_REST[facts["state"]]
