"""What `status` says of room, writes, wear and the backup, for one volume and for all."""

import json
import os
import resource
import shutil
from datetime import date
from pathlib import Path

import pytest

from ftl.core.units import GIB, MIB
from ftl.devices import medium
from ftl.volume.directory import VolumeDirectory
from nbdseq import records
from nbdseq.adoption import record, units
from nbdseq.backup.settings import Status
from nbdseq.status import card, machine
from nbdseq.status.history import DAY_SECONDS, Amounts
from tests.nbdseq.cli.running import command, refusal, succeeds
from tests.nbdseq.status.rig import MODEL, await_kinds, filled, give_history, kinds, spoil, status
from tests.rigs.client import Refused
from tests.rigs.commands import wait_until
from tests.rigs.server import Server, nbdseq


@pytest.fixture
def volume(tmp_path):
    return filled(tmp_path / "volume")


def words(*arguments):
    return " ".join(command("status", *arguments).stdout.split())


@pytest.fixture
def emmc(tmp_path, monkeypatch):
    """The folder in which the card under every file tells of itself. The files are in a volume
    of LVM, on a partition."""
    disk, number = tmp_path / "sys/mmcblk0", tmp_path.stat().st_dev
    entry = tmp_path / f"sys/dev/{os.major(number)}:{os.minor(number)}"
    for folder in disk / "device", disk / "mmcblk0p2", entry / "slaves":
        folder.mkdir(parents=True)
    (disk / "mmcblk0p2/partition").write_text("2\n")
    (disk / "size").write_text(f"{32 * GIB // 512}\n")
    (entry / "slaves/mmcblk0p2").symlink_to(disk / "mmcblk0p2")
    (stats := tmp_path / "diskstats").write_text(" 179 0 mmcblk0 1 2 3 4 5 6 2048 8\n")
    monkeypatch.setattr(medium, "SYSFS", entry.parent)
    monkeypatch.setattr(card, "_DISK_STATS", stats)
    return disk / "device"


def test_writes_are_counted_across_restarts_and_the_keys_stay(volume):
    unserved = status(volume)
    with Server(volume) as server:
        for _ in range(2):
            with server.connect() as client:
                client.write(0, MODEL)
                client.flush()
            server.restart()
        served = status(volume)
        text = succeeds("status", volume)
        server.stop()
    stopped = status(volume)
    assert list(unserved) == list(served) == list(stopped)
    assert text.startswith(f"HEALTHY: {volume}. It is being served.\n")
    assert len(text.splitlines()) <= 24
    writes = stopped["writes"]
    assert writes["application_bytes"] == served["writes"]["application_bytes"] == 8 * MIB
    assert 8 * MIB < writes["nbdseq_bytes"] < 12 * MIB
    per_day = 8 * MIB * DAY_SECONDS / writes["served_seconds"]
    assert writes["application_bytes_a_day"] == pytest.approx(per_day)


def test_the_cards_own_figures_and_an_estimate_with_its_assumptions(volume, emmc):
    day = Amounts(DAY_SECONDS, GIB // 2, GIB // 4, GIB, DAY_SECONDS)
    give_history(volume, [Amounts(DAY_SECONDS, 99 * GIB), *[day] * 8])
    text = words(volume)
    assert "By applications 512 MiB To the card by us 256 MiB To the card in all 1 GiB" in text
    assert "own wear it reports nothing" in text
    assert "about 4.4 years from new, assuming this rate, even wear, 500 erase cycles" in text
    assert status(volume)["card"]["boot_written_bytes"] == MIB
    (emmc / "life_time").write_text("0x01 0x03\n")
    (emmc / "pre_eol_info").write_text("0x01\n")
    assert "20 to 30% of its life used, reserve normal" in succeeds("status", volume)


@pytest.mark.parametrize(
    ("name", "text", "sign"),
    [("life_time", "0x0b 0x00", "100% or more of its life"), ("pre_eol_info", "0x02", "reserve")],
)
def test_a_worn_card_is_a_warning(volume, emmc, name, text, sign):
    (emmc / name).write_text(text)
    [reason] = status(volume)["reasons"]
    assert (reason["kind"], reason["verdict"]) == ("card_dying", "warning")
    assert sign in reason["sentence"]


def test_healing_is_a_warning_only_while_it_keeps_happening(volume):
    quiet, healing = Amounts(DAY_SECONDS), Amounts(DAY_SECONDS, healed_bytes=4096)
    for days, expected in (
        ([healing, quiet, healing], []),
        ([healing, healing, quiet, healing], ["card_dying"]),
        ([healing] * 3 + [quiet] * 28, []),
    ):
        give_history(volume, days)
        assert kinds(volume) == expected


def test_a_backup_that_fails_or_is_late(volume, tmp_path):
    nbdseq("backup", "set", volume, target := tmp_path / "target")
    nbdseq("backup", "now", volume)
    assert f"Last backup just now, to {target}" in words(volume)
    directory = VolumeDirectory(volume)
    at = status(volume)["backup"]["last_success_timestamp_seconds"]
    records.save(directory, Status(directory.read_manifest().volume_id.hex(), at, None, at - 7200))
    [reason] = status(volume)["reasons"]
    assert reason["sentence"] == "The backup is late, and lacks the changes of the last 2.0 h."
    target.rename(away := tmp_path / "away")
    with Server(volume):
        wait_until(lambda: "The backup is failing" in words(volume), "the failure")
        away.rename(target)
        nbdseq(*reason["command"].split()[1:])
        await_kinds(volume)


def test_a_volume_that_its_card_cannot_hold(tmp_path):
    succeeds("create", volume := tmp_path / "volume", "--size", shutil.disk_usage(tmp_path).total)
    assert kinds(volume) == ["card_room"]


def test_writes_that_fail_for_room_or_for_good(tmp_path):
    flash = ("--device", "nand-page", "--nand", "slc,endurance=1")
    with Server(volume := tmp_path / "worn", "--size", "8M", *flash) as server:
        with server.connect() as client, pytest.raises(Refused):
            for _ in range(100):
                client.write(0, MODEL * 2)
                client.flush()
        assert (status(volume)["verdict"], kinds(volume)) == ("failed", ["writes_fail"])
        server.process.terminate()
        server.process.wait()
        assert f"Writes last failed on {date.today()}" in words(volume)
    with Server(volume := tmp_path / "full", "--size", "64M") as server:
        unlimited = resource.RLIM_INFINITY
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (MIB, unlimited))
        with server.connect() as client, pytest.raises(Refused):
            client.write(0, MODEL)
            client.flush()
        assert (status(volume)["verdict"], kinds(volume)) == ("failed", ["full"])
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (unlimited, unlimited))
        await_kinds(volume)


def test_a_read_only_server_saves_no_history(volume):
    with Server(volume, "--read-only") as server:
        assert kinds(volume) == []
        server.stop()
    assert not (volume / "history.json").exists()


def test_no_volume_is_not_mistaken_for_a_warning(tmp_path):
    assert "there is no volume" in refusal("status", tmp_path)
    assert command("status", tmp_path).returncode == 2


@pytest.fixture
def state(tmp_path, monkeypatch):
    """The units' folder of volumes, on a machine that has only this test's."""
    monkeypatch.setattr(machine, "_STATE", tmp_path / "state")
    monkeypatch.setattr(machine, "_SETTINGS", tmp_path)
    monkeypatch.setattr(units, "UNITS", tmp_path)
    monkeypatch.setattr(record, "RECORDS", tmp_path / "adopted")
    monkeypatch.setattr("nbdseq.host.record.ROOT", tmp_path / "attached")
    monkeypatch.setattr(machine, "_LOCKS", tmp_path / "locks")
    (tmp_path / "locks").touch()
    return tmp_path / "state"


def test_an_adopted_folder_that_is_down_or_halfway(volume, tmp_path, state):
    folder = tmp_path / "a folder"
    adoption = record.Adoption("db", str(folder), str(volume), "token")
    for phase, verdict, helps in (
        (record.Phase.MOVED, "warning", f"nbdseq adopt '{folder}'"),
        (record.Phase.ADOPTED, "failed", "systemctl restart nbdseq-adopted@db.service"),
        (record.Phase.RELEASING, "warning", f"nbdseq release '{folder}'"),
    ):
        adoption.saved(phase=phase)
        [reason] = status(folder)["reasons"]
        assert (reason["verdict"], reason["command"]) == (verdict, helps)
        assert helps in words()


def test_all_volumes_with_the_worst_first(tmp_path, state):
    (wants := tmp_path / "multi-user.target.wants").mkdir()
    assert "No volume" in succeeds("status")
    assert succeeds("status", "--json") == "[]\n"
    filled(state / "a stopped one")
    with Server(filled(tmp_path / "served")) as server:
        rows = Path("/proc/locks").read_text().splitlines(keepends=True)
        own = (row for row in rows if row.split()[4] == str(server.process.pid))
        (tmp_path / "locks").write_text("".join(own))
        assert words().count("HEALTHY") == 2
        spoil(filled(state / "spoilt"))
        command("check", state / "spoilt")
        filled(state / "down")
        (tmp_path / "down.env").write_text(f"MOUNT_POINT={tmp_path}/db\n")
        for name in "down", "gone":
            (wants / f"nbdseq-mount@{name}.service").touch()
        done = command("status", "--json")
    assert done.returncode == 2
    assert [(each["name"], each["verdict"]) for each in json.loads(done.stdout)] == [
        *[("down", "failed"), ("gone", "failed"), ("spoilt", "damaged")],
        *[("served", "healthy"), ("a stopped one", "healthy")],
    ]
    assert (
        f"mounted on {tmp_path}/db, and is not. Run: systemctl restart nbdseq-mount@down"
        in words(tmp_path / "db")
    )
