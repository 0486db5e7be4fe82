"""A machine that was set up from a release's deploy/ is upgraded while its volume is mounted."""

import compileall
import shutil

import pytest

from tests.released.releases import LATEST, of_releases
from tests.rigs import debian
from tests.rigs.needs import need_programs, need_root
from tests.system.guests import GUEST_MARKS, KERNEL_ERRORS

pytestmark = [*GUEST_MARKS, of_releases(LATEST)]

_ON_FAILURE = """
trap 'echo "failed: $BASH_COMMAND"; journalctl -n 40 -u "nbdseq*"' ERR
"""
_SWAP = """
site=$(echo /opt/nbdseq/lib/python*/site-packages)
for name in nbdseq ftl wal; do
    mv $site/$name /srv/aside; mv /srv/release/$name $site; mv /srv/aside /srv/release/$name
done
"""


@pytest.fixture
def machine(release, tmp_path):
    need_root()
    need_programs(*debian.HOST_PROGRAMS)
    # What the guest's disk is made from.
    copy = tmp_path / "root/srv/release"
    for name in ("nbdseq", "ftl", "wal", "deploy"):
        shutil.copytree(release.tree / name, copy / name)
    compileall.compile_dir(copy, quiet=1)
    with debian.Debian(tmp_path) as machine:
        yield machine


def test_the_old_units_and_the_old_keeper_work_with_todays_code(machine):
    def shell(script):
        return machine.run(_ON_FAILURE + script, timeout=600)

    shell(_SWAP)
    shell("""
        cd /srv/release/deploy/systemd
        install -m 644 nbdseq@.service nbdseq-mount@.service /etc/systemd/system
        install -D -m 600 data.env /etc/nbdseq/data.env
        sed -i 's/10G/200M/; /METRICS/d' /etc/nbdseq/data.env
        systemctl enable --now nbdseq-mount@data
        echo before > /mnt/data/before
    """)
    shell(_SWAP)
    shell("""
        systemctl restart nbdseq@data
        echo after > /mnt/data/after; sync -f /mnt/data
        nbdseq snapshot create /var/lib/nbdseq/data a
        nbdseq grow /var/lib/nbdseq/data --size 300M
        (($(df -m --output=size /mnt/data | tail -1) > 200))
        # Today's umount ends the old keeper, and the old unit starts today's.
        systemctl stop nbdseq-mount@data
        [ $(systemctl show -P Result nbdseq-mount@data) = success ]
        [ ! -e /mnt/data/before ]
        systemctl start nbdseq-mount@data
        systemctl restart nbdseq@data
        echo again > /mnt/data/again; sync -f /mnt/data
    """)
    assert shell("cat /mnt/data/{before,after,again}").split() == ["before", "after", "again"]
    shell("""
        systemctl stop nbdseq-mount@data nbdseq@data
        [ $(systemctl show -P Result nbdseq-mount@data) = success ]
        nbdseq check /var/lib/nbdseq/data
    """)
    assert not KERNEL_ERRORS.search(shell("dmesg").partition("nbd: registered")[2])
