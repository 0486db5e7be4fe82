"""adopt and release under systemd, as after a plain pip install, with reboots and power cuts.

The tests follow one another in one guest. tests/nbdseq/adoption stops the moves at every step.
"""

import pytest

from tests.rigs.needs import need_programs
from tests.system.guests import FOR_UNITS, GUEST_MARKS, KERNEL_ERRORS, one_kernel

pytestmark = [*GUEST_MARKS, one_kernel]

#: It knows nothing of nbdseq, runs as root, and starts afresh in an empty folder.
SERVICE = """
[Service]
ExecStart=/bin/sh -c 'mkdir -p /srv/link/ && cd /srv/link && echo start >> log && \\
    exec sleep infinity'
ExecStopPost=/bin/sh -c 'sleep 2; echo stop >> /srv/link/log'
[Install]
WantedBy=multi-user.target
"""
#: Runs a command until it calls a function of nbdseq.adoption, and leaves it standing there.
HALT = """
import importlib, sys, time
from nbdseq.cli import main
module, name = sys.argv[1].split(".")
def halt(*_):
    open("/run/halted", "w").close()
    time.sleep(9999)
setattr(importlib.import_module(f"nbdseq.adoption.{module}"), name, halt)
main(sys.argv[2:])
"""
FUNCTIONS = r"""
dir=$'/srv/my "d\\b" 100%i $x\n\xff/data' unit=nbdseq-adopted@data
contents() { (cd "$dir"; stat -c '%a %u' .; ls -A; sha256sum rows); }
is_whole() { [ "$(contents)" = "$(< /root/contents)" ]; }
is_volume() { [[ $(findmnt -no SOURCE "$dir") = /dev/nbd* ]]; }
is_plain() { ! mountpoint -q "$dir"; }
is_tidy() { [ "$(ls -A "${dir%/*}")" = data ]; }
halt_at() {
    python /root/halt.py "$@" & local command=$!
    until [ -e /run/halted ]; do kill -0 $command; sleep 1; done
}
fails() { ! "$@" 2>&1; }
booted() { within 300 is multi-user.target active; }
"""


@pytest.fixture
def pi(machine, shell):
    machine.write("/etc/systemd/system/database.service", SERVICE)
    machine.write("/root/halt.py", HALT)

    def pi(script):
        return shell(FOR_UNITS + FUNCTIONS + script)

    pi("""
        if [ ! -e /srv/link ]; then
            mkdir -p "$dir"; ln -s "$dir" /srv/link
            head -c 3M /dev/urandom > "$dir/rows"; touch "$dir/log"; chown 123 "$dir"
            chmod 700 "$dir"; contents > /root/contents
            systemctl enable --now database; sync
        fi
    """)
    return pi


def test_a_folder_in_use_is_refused_with_the_name_of_its_unit(pi):
    said = pi("fails nbdseq adopt /srv/link; is_tidy; [ ! -e /etc/nbdseq ]")
    assert "database.service); first systemctl stop database.service" in said


def test_a_power_cut_just_before_the_volume_counts_leaves_the_folder(machine, pi):
    pi("""
        systemctl stop database
        halt_at moves._refuse_disturbed adopt /srv/link --size 100M
        [ -z "$(ls -A "$dir")" ]
    """)
    machine.cut_power()
    pi("booted; is_plain; is_whole; is database active; within 60 is $unit inactive")


@pytest.mark.smoke
def test_a_power_cut_just_after_it_leaves_the_volume_and_adopt_finishes(machine, pi):
    pi("""
        systemctl stop database
        halt_at units.start adopt /srv/link --size 100M --backup /var/backup
    """)
    machine.cut_power()
    said = pi("""
        booted; is_volume; is_whole; is database active
        nbdseq adopt /srv/link; is_tidy
        nbdseq set /var/lib/nbdseq/data; nbdseq backup now /var/lib/nbdseq/data
        grep -P '^Uid:(\\t900){4}$' /proc/$(field server_pid)/status
    """)
    assert "Snapshots are 24h,7d" in said and "every 30d" in said


def test_services_start_after_the_mount_and_stop_before_it(machine, pi):
    pi(': > "$dir/log"; echo NBDSEQ_METRICS_PORT=9809 > /etc/nbdseq/data.env')
    console = machine.reboot().rpartition("Stopping agent")[2]
    assert not KERNEL_ERRORS.search(console) and "Stopped nbdseq-adopted" in console
    assert pi('booted; is_volume; within 60 grep -q start "$dir/log"; cat "$dir/log"').split() == [
        *("stop", "start")
    ]
    assert "recovery complete" not in pi("dmesg | grep nbd")
    assert "ordering cycle" not in pi("journalctl -b")
    assert " 200 " in pi(r"""
        exec 3<> /dev/tcp/127.0.0.1/9809; rm /etc/nbdseq/data.env
        printf 'GET /healthz HTTP/1.0\r\nHost: localhost\r\n\r\n' >&3; head -n 1 <&3
    """)


def test_without_its_volume_the_machine_boots_and_the_service_waits(machine, pi):
    pi("mv /var/lib/nbdseq/data /var/lib/away; sync")
    machine.cut_power()
    pi("""
        booted; is_plain; within 60 is database failed
        fails touch "$dir/new"; fails rmdir "$dir"; [ -z "$(ls -A "$dir")" ]
        mv /var/lib/away /var/lib/nbdseq/data
        within 400 is database active; is_volume; is_whole
    """)


def test_release_refuses_a_running_service_and_outlasts_power_cuts(machine, pi):
    assert "database.service" in pi("fails nbdseq release /srv/link; is_volume")
    pi("systemctl stop database; halt_at trees.verify release /srv/link")
    machine.cut_power()
    pi("booted; is_volume; is_whole")
    pi("systemctl stop database; halt_at swap.settle release /srv/link")
    machine.cut_power()
    pi("""
        booted; is_plain; is_whole; is database active
        nbdseq release /srv/link; is_whole; is_tidy
        [ -z "$(find /etc/systemd /etc/nbdseq/adopted /var/lib/nbdseq -name '*data[.]*')" ]
        [ ! -e /var/lib/nbdseq/data ]
    """)


def test_a_restored_volume_is_adopted_from_an_installation_that_only_root_can_reach(machine, pi):
    pi("""
        systemctl stop database; rm -r "$dir"
        chmod 700 /root; cp -a /opt/nbdseq /root/venv
        own() { /root/venv/bin/python -m nbdseq "$@"; }
        own restore /var/backup /var/lib/nbdseq/data
        own adopt "$dir" --volume /var/lib/nbdseq/data --backup /var/backup
        grep /root/venv /etc/systemd/system/$unit.service
    """)
    machine.reboot()
    pi("""
        booted; is_volume; is_whole; is database active
        nbdseq backup now /var/lib/nbdseq/data
    """)


def test_the_guides_steps_suit_debians_postgresql(machine, pi):
    need_programs("pg_createcluster")
    sql = 'sql() { setpriv --reuid postgres psql -Atc "$1" postgres; }; cd /\n'
    ready = "within 300 sql 'select 1' > /dev/null 2>&1\n"
    said = pi(f"""{sql}
        echo postgres:x:901:901::/var/lib/postgresql:/bin/sh >> /etc/passwd
        echo postgres:x:901: >> /etc/group
        echo 127.0.0.1 localhost > /etc/hosts; ln -s /run /var/run
        install -d -o postgres /var/lib/postgresql /var/log/postgresql
        pg_createcluster $(ls /usr/lib/postgresql | tail -n 1) main -- --no-sync
        systemctl enable --now postgresql; {ready}
        sql 'create table rows as select generate_series(1, 1000)'
        fails nbdseq adopt /var/lib/postgresql
        systemctl stop 'postgresql*'
        nbdseq adopt /var/lib/postgresql --size 200M
        systemctl start postgresql; {ready}
        sync; sql 'insert into rows values (0)'
    """)
    assert "first systemctl stop postgresql@" in said
    machine.cut_power()
    pi(f"""{sql}
        booted; {ready}
        mountpoint /var/lib/postgresql; [ $(sql 'select count(*) from rows') = 1001 ]
        nbdseq grow /var/lib/nbdseq/postgresql --size 300M; sql 'insert into rows values (0)'
        systemctl stop 'postgresql*'
        nbdseq release /var/lib/postgresql
        systemctl start postgresql; {ready}
        [ $(sql 'select count(*) from rows') = 1002 ]
    """)
