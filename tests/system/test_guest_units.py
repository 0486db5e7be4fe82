"""The Raspberry Pi guide's set-up under systemd, while its processes are killed and stopped.

The tests follow one another in one guest. They are about systemd, so one kernel will do.
"""

import re

import pytest

from tests.system.guests import DATABASE, FOR_UNITS, GUEST_MARKS, KERNEL_ERRORS, one_kernel

pytestmark = [*GUEST_MARKS, one_kernel]

INBOX = """
from http.server import BaseHTTPRequestHandler, HTTPServer

class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        notices.write(self.rfile.read(int(self.headers["Content-Length"])) + b"\\n")
        self.send_response(200)
        self.end_headers()

server = HTTPServer(("127.0.0.1", 8080), Handler)
notices = open("/run/notices", "wb", buffering=0)
server.serve_forever()
"""


@pytest.fixture
def pi(machine, shell):
    """With the units installed, and the database committing."""
    machine.write("/etc/systemd/system/database.service", DATABASE)
    shell(
        FOR_UNITS
        + """
        if [ ! -e /etc/nbdseq/data.env ]; then
            install -m 644 deploy/systemd/nbdseq{,-mount}@.service /etc/systemd/system
            install -D /dev/stdin /etc/nbdseq/data.env <<< NBDSEQ_SIZE=100M
            systemctl enable nbdseq-mount@data database
        fi
        systemctl start nbdseq-mount@data database
        hurry_mount; commits
        """
    )
    return lambda script: shell(FOR_UNITS + script)


@pytest.mark.smoke
def test_the_database_goes_on_when_the_keeper_is_killed_and_then_the_server(pi):
    pi("""
        database=$(pid_of database) guard=$(pid_of nbdseq-mount@data)
        kill_server $(field keeper_pid) $(pid_of nbdseq@data); commits
        [ $(pid_of database) = $database ]; [ $(pid_of nbdseq-mount@data) = $guard ]
        [ $(field server_pid) = 0 ]
        [ $(ls /run/nbdseq-staging/nbdseq | wc -l) = 1 ]
    """)
    assert not KERNEL_ERRORS.search(pi("dmesg"))


def test_the_routine_works_inside_the_units_sandbox(machine, pi):
    machine.write("/root/inbox.py", INBOX)
    pi("""
        volume=/var/lib/nbdseq/data
        echo 127.0.0.1 localhost > /etc/hosts
        systemd-run --unit inbox /opt/nbdseq/bin/python /root/inbox.py
        within 120 test -e /run/notices
        nbdseq set $volume --snapshots 24h,7d --check 20s --notify http://localhost:8080/secret
        within 200 grep -q '"has_checked": true' $volume/routine-status.json
        nbdseq snapshot list $volume | grep _auto-
        fallocate -l $(($(df --output=avail -k /mnt/data | tail -1) - 4096))K /mnt/data/ballast
        within 200 grep 'needs attention.* /mnt/data is 9.% full' /run/notices
        rm /mnt/data/ballast
        within 200 grep 'is healthy again' /run/notices
        [ $(journalctl -u nbdseq@data | grep -c -e secret -e Traceback) = 0 ]
        nbdseq set $volume --snapshots off --check off --notify off
        systemctl stop inbox; commits
    """)


def test_a_stand_in_runs_as_the_owner_and_gives_way_to_the_unit(pi):
    pi("""
        database=$(pid_of database) before=$(reconnections)
        systemctl stop nbdseq@data
        within 150 has_reconnected $before; commits
        stand_in=$(field server_pid)
        grep -P '^Uid:(\\t900){4}$' /proc/$stand_in/status
        grep -P '^CapPrm:\\t0+$' /proc/$stand_in/status
        systemctl start nbdseq@data
        within 60 has_reconnected $((before + 1)); commits
        [ ! -e /proc/$stand_in ]; [ $(pid_of database) = $database ]
    """)
    assert not KERNEL_ERRORS.search(pi("dmesg"))


def test_the_mount_outlives_all_of_its_units_processes(pi):
    pi("""
        database=$(pid_of database)
        systemctl kill --signal KILL nbdseq-mount@data
        within 120 is_restarted $database; commits
        [ $(pid_of nbdseq-mount@data) = $(field guard_pid) ]
    """)
    assert not KERNEL_ERRORS.search(pi("dmesg"))


def test_when_every_process_is_killed_the_device_fails_and_is_mounted_again(pi):
    pi("""
        database=$(pid_of database)
        kill -KILL $(field guard_pid) $(field keeper_pid) $(pid_of nbdseq@data)
        within 400 is_restarted $database; commits
        is nbdseq-mount@data active
        [[ $(journalctl -u nbdseq-mount@data) = *'detached, but not cleanly: the keeper, its'* ]]
    """)


def test_a_reboot_just_after_the_kills_is_clean_and_the_boot_goes_on_without_storage(machine, pi):
    # The next boot finds the volume out of reach, as a bucket is without a network.
    machine.write(
        "/etc/systemd/system/outage.service",
        "[Unit]\nBefore=nbdseq@data.service\n[Service]\nType=oneshot\n"
        "ExecStart=/bin/mv /var/lib/nbdseq/data/data /var/lib/nbdseq/away\n",
    )
    pi("""
        install -D deploy/systemd/s3.conf /etc/systemd/system/nbdseq@other.service.d/s3.conf
        for target in network-online time-sync; do
            [[ $(systemctl show -P After nbdseq@other) = *$target.target* ]]
        done
        mkdir -p /etc/systemd/system/multi-user.target.wants
        ln -s ../outage.service /etc/systemd/system/multi-user.target.wants
        echo unsynced > /mnt/data/file
        kill -KILL $(field keeper_pid) $(pid_of nbdseq@data)
    """)
    console = machine.reboot().rpartition("Stopping agent")[2]
    assert not KERNEL_ERRORS.search(console) and "Stopped nbdseq-mount" in console
    pi("""
        within 120 is multi-user.target active
        if is nbdseq-mount@data active; then false; fi
        mv /var/lib/nbdseq/away /var/lib/nbdseq/data/data
        rm /etc/systemd/system/multi-user.target.wants/outage.service
        within 400 is database active; commits
        [ $(< /mnt/data/file) = unsynced ]
    """)
    assert not re.search("recovery complete", pi("dmesg"))


def test_the_unit_is_inactive_once_its_mount_is_undone_by_hand(pi):
    pi("""
        systemctl stop database
        umount /mnt/data
        within 60 is nbdseq-mount@data inactive
        [ $(systemctl show -P Result nbdseq-mount@data) = success ]
        [ -z "$(ls /run/nbdseq-attached)" ]
    """)
