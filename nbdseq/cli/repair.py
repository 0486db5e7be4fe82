"""Check the whole volume, served or not, and mend what is damaged: from its parity, or else from
its backup, if that has the very version that was lost. Also gives parity to data that was written
without. Gives nothing up, and names the files that stay damaged. Exits 0 if the volume is sound
afterwards, and 1 if not."""

import argparse
import sys

from ftl.core.units import format_size
from ftl.volume.checking import Report
from nbdseq.cli import arguments as types
from nbdseq.cli import check, s3_options
from nbdseq.control.caller import perform
from nbdseq.control.repair import REPAIR

HELP = "mend a volume from its parity and its backup, served or not"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    types.add_volume(parser)
    s3_options.add_key_file(parser)


def run(arguments: argparse.Namespace) -> int:
    with types.progress_bar("repairing") as progress:
        done = perform(arguments.volume, REPAIR, {}, progress, arguments.key_file)
    if failure := done["backup_failure"]:
        print(
            types.printable(f"nbdseq: warning: cannot use the backup: {failure}"), file=sys.stderr
        )
    for offset, length in done["healed_ranges"]:
        print(f"healed: offset {offset} of the data device, length {length}")
    for offset, length in done["restored_ranges"]:
        print(f"healed from the backup: offset {offset}, length {length}")
    if done["covered_bytes"]:
        print(f"Gave parity to {format_size(done['covered_bytes'])} that had none.")
    return check.show(Report.of(done["left"]), arguments, after_repair=True)
