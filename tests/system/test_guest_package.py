"""The package's units on a stock Debian, and a set-up from deploy/ beside the package."""

import shutil

import pytest

from tests.rigs.packages import CHECKOUT
from tests.system.guests import FOR_UNITS, FUNCTIONS, GUEST_MARKS

pytestmark = GUEST_MARKS


@pytest.mark.parametrize("small_debian", ["bookworm"], indirect=True)
def test_only_volumes_that_use_the_package_keep_it_and_a_purge_deletes_none(small_debian):
    def shell(script, status=0):
        return small_debian.run(FUNCTIONS + FOR_UNITS + script, status, timeout=1200)

    shutil.copytree(CHECKOUT / "deploy/systemd", small_debian.nas / "units")
    shell("""
        dpkg -i /mnt/nas/first.deb
        echo NBDSEQ_SIZE=64M > /etc/nbdseq/data.env
        systemctl enable --now nbdseq-mount@data
        echo kept > /mnt/data/file
        [ $(stat -c %U /proc/$(pid_of nbdseq@data)) = nbdseq ]
    """)
    refusal = shell("dpkg --remove nbdseq", status=1)
    assert "nbdseq-mount@data.service starts at boot" in refusal
    assert "serve /var/lib/nbdseq/data" in refusal
    shell("""
        [ "$(dpkg-query -Wf '${Status}' nbdseq | cut -d ' ' -f 3)" = installed ]
        [ $(< /mnt/data/file) = kept ]
        systemctl stop nbdseq-mount@data nbdseq@data
    """)
    assert "starts at boot" in shell("dpkg --remove nbdseq", status=1)

    # As the manual had it before there was a package.
    shell("""
        systemctl disable nbdseq-mount@data
        cp -a /usr/lib/nbdseq /opt
        sed -i 1s,/usr/lib,/opt, /opt/nbdseq/bin/nbdseq
        install -m 644 /mnt/nas/units/*.service /etc/systemd/system
        systemctl enable --now nbdseq-mount@data
        server=$(pid_of nbdseq@data)
        grep -q /opt/nbdseq /proc/$server/cmdline
        nbdseq check /var/lib/nbdseq/data
        dpkg --purge nbdseq
        [ ! -e /usr/lib/nbdseq ]
        [ $(pid_of nbdseq@data) = $server ]
    """)
    small_debian.reboot()
    shell("within 300 is nbdseq-mount@data active; [ $(< /mnt/data/file) = kept ]")
