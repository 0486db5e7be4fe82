"""An owner's whole story, with default options, on a stock Debian with 512 MiB and one disk.

A service commits to SQLite throughout. Its receipts go to the share, so no mishap takes them back.
"""

import json
import shutil

from tests.rigs import sensors
from tests.system.guests import FOR_UNITS, FUNCTIONS, GUEST_MARKS, KERNEL_ERRORS

pytestmark = GUEST_MARKS

FOLDER, VOLUME, BACKUP = "/var/lib/sensors", "/var/lib/nbdseq/sensors", "/mnt/nas/backup"
#: It knows nothing of nbdseq.
_SERVICE = f"""
[Service]
User=sensors
StateDirectory=sensors
StateDirectoryMode=0750
ExecStart=/usr/bin/python3 -S /mnt/nas/sensors.py record {FOLDER}/db /mnt/nas/receipts
[Install]
WantedBy=multi-user.target
"""
_FUNCTIONS = rf"""
folder={FOLDER} volume={VOLUME} backup={BACKUP}
rounds() {{ wc -l < /mnt/nas/receipts; }}
server() {{ field server_pid; }}
points() {{ ls $backup | grep -c 'point$' || true; }}
exceeds() {{ (($(points) > $1)); }}
# The first of two points may have been begun already.
backed_up() {{ within 900 exceeds $(($(points) + 1)); }}
traits() {{ stat -c '%n %U %G %a' $folder $folder/{{db,photo}}; sha256sum $folder/photo; }}
"""
#: Behind the server's back, zeroes so many bytes of the card at each of these blocks of the photo.
#: At every copy, since healing moves a segment's blocks and leaves the old ones behind.
_SPOIL = f"""
import os, sys
length, *offsets = map(int, sys.argv[1:])
with open("{FOLDER}/photo", "rb") as photo, open("{VOLUME}/data", "r+b") as data:
    starts = [os.pread(photo.fileno(), 64, offset) for offset in offsets]
    card = [(place, os.pread(data.fileno(), 64, place)) for place in range(0, 96 << 20, 4096)]
    places = [(place, start) for place, start in card if start in starts]
    assert set(dict(places).values()) == set(starts)
    for place, _ in places:
        os.pwrite(data.fileno(), bytes(length), place)
    os.fsync(data.fileno())
"""


class Owner:
    def __init__(self, machine):
        self.machine, self.receipts = machine, machine.nas / "receipts"
        #: Of the folder and its files, from before it was adopted.
        self.traits = None
        shutil.copy(sensors.__file__, machine.nas)
        self.receipts.touch()
        self.receipts.chmod(0o666)
        (machine.nas / "spoil.py").write_text(_SPOIL)

    def types(self, script, status=0):
        functions = FUNCTIONS + FOR_UNITS + _FUNCTIONS
        # A failure that is expected needs no logs after it.
        functions += "trap - EXIT\n" * bool(status)
        return self.machine.run(functions + script, status, timeout=1800)

    def sets_up_the_machine(self):
        self.machine.write("/etc/systemd/system/sensors.service", _SERVICE)
        self.types("""
            systemd-sysusers --inline 'u sensors 321'
            apt-get --yes install /mnt/nas/first.deb
            systemctl enable sensors
            sync
        """)

    def sees(self, verdict):
        exits = {"healthy": 0, "warning": 1, "damaged": 2}[verdict]
        summary = json.loads(self.types(f"nbdseq status {VOLUME} --json", exits))
        assert summary["verdict"] == verdict
        return summary

    def counts_commits(self):
        """Those that the database has, and those that were acknowledged."""
        program = "python3 -S /mnt/nas/sensors.py verify $folder/db /mnt/nas/receipts"
        return tuple(map(int, self.types(f"runuser -u sensors -- {program}").split()))

    def has_every_commit(self, *, adopted=True):
        self.types("within 600 is sensors active; commits")
        kept, acknowledged = self.counts_commits()
        assert kept == acknowledged > 0
        assert self.types("findmnt -no SOURCE -T $folder").startswith("/dev/nbd") == adopted
        assert self.types("traits") == self.traits


def test_from_installing_to_removing_it(small_debian):
    owner = Owner(small_debian)
    for step in (
        *(install, adopt, reboot, cut_the_power, spoil_a_few_sectors, spoil_the_photo),
        *(repair_after_a_reboot, upgrade, lose_the_disk, spoil_a_megabyte, release),
    ):
        print(step.__name__, flush=True)
        step(owner)


def install(owner):
    owner.sets_up_the_machine()
    owner.traits = owner.types("""
        systemctl start sensors; commits
        head -c 12M /dev/urandom | install -o sensors -m 640 /dev/stdin $folder/photo
        traits
    """)
    owner.has_every_commit(adopted=False)
    assert "No volume" in owner.types("nbdseq status")


def adopt(owner):
    command = "nbdseq adopt $folder --backup $backup"
    assert "sensors.service" in owner.types(command, status=1)
    owner.types("[ ! -e $volume ]; [ ! -e $backup ]")
    owner.has_every_commit(adopted=False)

    owner.types(f"systemctl stop sensors; {command}; systemctl start sensors")
    owner.has_every_commit()
    owner.types("[ $(stat -c %U /proc/$(server)) = nbdseq ]; within 900 exceeds 1")
    summary = owner.sees("healthy")
    assert summary["file_system"]["mount_point"] == FOLDER and summary["backup"]["target"] == BACKUP
    assert owner.types("nbdseq status").startswith(f"HEALTHY: {VOLUME}")


def reboot(owner):
    console = owner.machine.reboot()
    assert console.index("Stopped sensors") < console.index("Stopping nbdseq-adopted")
    assert not KERNEL_ERRORS.search(console)
    owner.has_every_commit()
    assert "recovery complete" not in owner.types("dmesg")
    owner.sees("healthy")


def cut_the_power(owner):
    owner.machine.cut_power()
    owner.has_every_commit()
    assert "EXT4-fs (nbd0): recovery complete" in owner.types("dmesg")
    owner.sees("healthy")


def spoil_a_few_sectors(owner):
    """Parity mends them as they are read."""
    owner.types(f"python3 /mnt/nas/spoil.py 2048 {2 << 20}; echo 3 > /proc/sys/vm/drop_caches")
    owner.has_every_commit()
    owner.types("nbdseq repair $volume")
    assert owner.sees("healthy")["healed"]["parity_bytes"] > 0


def spoil_the_photo(owner):
    """That takes the backup. Its inode is spared, without which nothing could name it."""
    owner.types(f"python3 /mnt/nas/spoil.py 4096 $(seq {8 << 20} 4096 {(9 << 20) - 1})")
    assert "damaged file: photo\n" in owner.types("nbdseq check $volume", status=1)
    owner.sees("damaged")


def repair_after_a_reboot(owner):
    owner.machine.reboot()
    owner.types("within 600 is sensors active; commits")
    summary = owner.sees("damaged")
    assert [name.rpartition("/")[2] for name in summary["damage"]["files"]] == ["photo"]
    owner.types(summary["reasons"][0]["command"])
    owner.has_every_commit()
    owner.sees("healthy")


def upgrade(owner):
    processes = "echo $(server) $(field keeper_pid) $(pid_of sensors)"
    before = owner.types(f"dmesg --clear; {processes}")
    assert "stays up" in owner.types("apt-get --yes install /mnt/nas/later.deb")
    assert owner.types("nbdseq --version") == "nbdseq 99.0\n"
    owner.has_every_commit()
    owner.sees("healthy")
    assert owner.types(f"within 900 exceeds $(points); {processes}") == before
    # The earlier keeper starts the new server.
    owner.types("kill_server $(server); commits")
    assert owner.types(processes).split()[1:] == before.split()[1:]
    owner.has_every_commit()
    assert not KERNEL_ERRORS.search(owner.types("dmesg"))

    assert f'"{FOLDER}" is adopted' in owner.types("apt-get --yes remove nbdseq", status=100)
    owner.has_every_commit()
    owner.sees("healthy")


def lose_the_disk(owner):
    safe = int(owner.types("rounds; backed_up"))
    owner.machine.replace_disk()
    owner.types("[ ! -e $folder ]; [ ! -e $volume ]")
    owner.sets_up_the_machine()
    owner.types("""
        nbdseq restore $backup $volume
        nbdseq adopt $folder --volume $volume --backup $backup
    """)
    kept, _ = owner.counts_commits()
    assert kept >= safe
    # The last minute's have gone with the disk.
    owner.receipts.write_text("".join(owner.receipts.read_text().splitlines(True)[:kept]))
    owner.machine.reboot()
    owner.has_every_commit()
    owner.types("nbdseq backup now $volume; nbdseq backup verify $backup")
    owner.sees("healthy")


def spoil_a_megabyte(owner):
    """Whatever lies there."""
    owner.types(f"python3 /mnt/nas/spoil.py {1 << 20} {8 << 20}")
    owner.types("nbdseq check $volume", status=1)
    owner.types(owner.sees("damaged")["reasons"][0]["command"])
    owner.types("echo 3 > /proc/sys/vm/drop_caches")
    owner.has_every_commit()
    owner.sees("healthy")


def release(owner):
    assert "sensors.service" in owner.types("nbdseq release $folder", status=1)
    owner.types("systemctl stop sensors; nbdseq release $folder; systemctl start sensors")
    assert "No volume" in owner.types("nbdseq status")
    owner.types("apt-get --yes purge nbdseq")
    owner.machine.reboot()
    owner.has_every_commit(adopted=False)
    left = "find /etc/systemd /usr/lib /usr/bin /var/lib/nbdseq/ -mindepth 1 -path '*nbdseq*'"
    assert not owner.types(left)
    assert any((owner.machine.nas / "backup").glob("*.point"))
