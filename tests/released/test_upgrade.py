"""Today's package replaces a release's, under that release's units and its live mount.

The release's keeper stays, and judges today's servers by its own rules.
"""

import re

import pytest

from tests.released.releases import COMMITS, TODAY
from tests.rigs import debian
from tests.rigs.needs import need_programs, need_root
from tests.system.guests import DATABASE, FOR_UNITS, FUNCTIONS, GUEST_MARKS, KERNEL_ERRORS

pytestmark = GUEST_MARKS

#: The first with a mount unit.
RELEASE = COMMITS[1]
FOR_UPGRADES = r"""
put_in_place() {
    local site=$(echo /opt/nbdseq/lib/*/site-packages)
    rm -r $site/{nbdseq,ftl,wal}; cp -al $1/{nbdseq,ftl,wal} $site
}
restart_server() {
    local had=$(reconnections); systemctl restart nbdseq@data; within 120 has_reconnected $had
}
verify() { echo 1 > /proc/sys/vm/drop_caches; churn verify rounds /mnt/data; }
"""


@pytest.fixture(scope="module")
def machine(installed, tmp_path_factory):
    need_root()
    need_programs(*debian.HOST_PROGRAMS)
    trees = {"release": installed(RELEASE).tree, "today": TODAY.tree}
    with debian.Debian(tmp_path_factory.mktemp("guest"), "6.1", others=trees) as machine:
        machine.write("/etc/systemd/system/database.service", DATABASE)
        machine.write("/etc/nbdseq/data.env", "NBDSEQ_SIZE=100M\n")
        machine.run("""
            install -m 644 release/deploy/systemd/nbdseq{,-mount}@.service /etc/systemd/system
            systemctl enable nbdseq-mount@data
        """)
        yield machine


@pytest.fixture
def upgraded(machine):
    """The release has made a volume, and still serves and keeps it, while the database commits."""

    def shell(script):
        return machine.run(FUNCTIONS + FOR_UNITS + FOR_UPGRADES + script, timeout=600)

    shell("""
        systemctl stop database nbdseq-mount@data nbdseq@data
        rm -rf /var/lib/nbdseq/data; dmesg --clear
        put_in_place release
        systemctl start database; hurry_mount; commits
        [ -z "$(field guard_pid)" ]
        put_in_place today
    """)
    return shell


@pytest.mark.smoke
def test_the_mount_goes_on_through_a_restart_and_a_kill_and_a_shutdown_is_clean(machine, upgraded):
    upgraded("""
        database=$(pid_of database) keeper=$(field keeper_pid)
        restart_server; commits
        kill_server $(pid_of nbdseq@data); commits
        [ $(pid_of database) = $database ]; [ $(field keeper_pid) = $keeper ]
        [ $(field server_pid) = 0 ]
        systemctl stop database; cp /run/rounds.0 .
        verify
        echo unsynced > /mnt/data/file
    """)
    assert not KERNEL_ERRORS.search(upgraded("dmesg"))
    console = machine.reboot().rpartition("Stopping agent")[2]
    assert not KERNEL_ERRORS.search(console) and "Stopped nbdseq-mount" in console
    upgraded("verify; [ $(< /mnt/data/file) = unsynced ]")
    assert not re.search("unclean|recovery complete", upgraded("dmesg; journalctl -u nbdseq@data"))


def test_todays_server_takes_over_from_a_killed_one_and_the_next_mount_has_a_guard(upgraded):
    upgraded("""
        database=$(pid_of database)
        kill_server $(pid_of nbdseq@data); commits
        [ $(pid_of database) = $database ]
        systemctl stop database; cp /run/rounds.0 .
        systemctl stop nbdseq-mount@data
        is nbdseq-mount@data inactive; [ -z "$(ls /run/nbdseq-attached)" ]
        systemctl start nbdseq-mount@data; verify

        systemctl start database; hurry_mount; commits
        kill_server $(field keeper_pid) $(pid_of nbdseq@data); commits
        systemctl stop database
    """)
    assert not KERNEL_ERRORS.search(upgraded("dmesg"))
    # These units start no keeper, but they must still be able to stop.
    upgraded("""
        echo unsynced > /mnt/data/file
        kill -KILL $(field guard_pid) $(field keeper_pid) $(pid_of nbdseq@data)
        timeout 120 systemctl stop nbdseq-mount@data
        if mountpoint -q /mnt/data; then false; fi
    """)
