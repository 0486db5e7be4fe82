"""The Raspberry Pi guide's set-up on a machine with 512 MiB, no swap and one disk."""

import pytest

from tests.rigs import debian
from tests.rigs.needs import need_programs, need_root
from tests.system.guests import GUEST_MARKS, KERNEL_ERRORS

pytestmark = GUEST_MARKS

COPIED_MIB = 128


@pytest.fixture(scope="module")
def machine(tmp_path_factory):
    need_root()
    need_programs(*debian.HOST_PROGRAMS)
    with debian.Debian(tmp_path_factory.mktemp("guest"), memory_mib=512) as machine:
        yield machine


def test_a_large_copy_gives_the_card_little_more_than_its_size(shell):
    output = shell(f"""
        install -m 644 deploy/systemd/nbdseq{{,-mount}}@.service /etc/systemd/system
        install -D /dev/stdin /etc/nbdseq/data.env <<< NBDSEQ_SIZE=400M
        systemctl start nbdseq-mount@data
        head -c {COPIED_MIB}M /dev/urandom > source
        written() {{ sync; sync; read -ra counts < /sys/block/vda/stat; echo ${{counts[6]}}; }}
        before=$(written)
        cp source /mnt/data
        # Until Linux has written back whatever it would.
        sleep 40
        echo sectors $(($(written) - before))
        echo 1 > /proc/sys/vm/drop_caches
        cmp source /mnt/data/source
    """)
    ratio = int(output.split()[-1]) * 512 / (COPIED_MIB << 20)
    print(f"the card got {ratio:.3f} times the copy")
    assert 1 <= ratio <= 1.1
    assert not KERNEL_ERRORS.search(shell("dmesg"))
