"""Volumes with damage that parity cannot mend, and what `status` says of them."""

import json
import os
from datetime import date, timedelta
from random import Random

from ftl.core.units import BLOCK_BYTES, MIB
from ftl.volume.directory import VolumeDirectory
from nbdseq import Volume, records
from nbdseq.status.history import History
from tests.nbdseq.cli.running import command, succeeds
from tests.rigs.commands import run, wait_until
from tests.rigs.needs import need_programs

MODEL = Random(1).randbytes(4 * MIB)
LOST_AT = MIB
FILE_NAME = "<img src=x onerror=alert(1)> & \x1b[31m $(x) " + "long" * 30
SHOWN_NAME = "data/" + FILE_NAME.replace("\x1b", "\\x1b")
EXIT_STATUS = {"healthy": 0, "warning": 1, "damaged": 2, "failed": 2}


def filled(path, *options):
    succeeds("create", path, "--size", "16M", *(options or ["--parity=off"]))
    with Volume.open(path) as volume:
        volume.write(0, MODEL)
    return path


def with_a_file(path):
    """It has ext4, and `MODEL` as its only file."""
    need_programs("mkfs.ext4")
    folder, image = path.with_name("tree") / "data", path.with_name("image")
    folder.mkdir(parents=True)
    (folder / FILE_NAME).write_bytes(MODEL)
    run("mkfs.ext4", "-q", "-b", "4096", "-d", folder.parent, image, "16M")
    succeeds("create", path, "--from", image, "--parity=off")
    return path


def spoil(volume, offset=LOST_AT):
    """The block with that part of `MODEL`. Returns a function that undoes it."""
    block, data = MODEL[offset : offset + BLOCK_BYTES], volume / "data"
    place = data.read_bytes().index(block)

    def put(contents):
        with data.open("r+b") as file:
            os.pwrite(file.fileno(), contents, place)

    put(Random(offset).randbytes(BLOCK_BYTES))
    return lambda: put(block)


def status(volume):
    done = command("status", volume, "--json")
    summary = json.loads(done.stdout)
    assert done.returncode == EXIT_STATUS[summary["verdict"]]
    return summary


def kinds(volume):
    return [reason["kind"] for reason in status(volume)["reasons"]]


def await_kinds(volume, *wanted):
    wait_until(lambda: kinds(volume) == [*wanted], f"the reasons {wanted}")


def give_history(volume, days):
    directory = VolumeDirectory(volume)
    history = History(directory.read_manifest().volume_id.hex())
    for age, amounts in zip(range(len(days), 0, -1), days, strict=True):
        history = history.plus(amounts, date.today() - timedelta(age))
    records.save(directory, history)
