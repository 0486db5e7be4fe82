"""The Raspberry Pi guide's set-up on a machine with 512 MiB, no swap and one disk."""

import re

import pytest

from tests.rigs import debian
from tests.rigs.needs import need_programs, need_root
from tests.system.guests import GUEST_MARKS, KERNEL_ERRORS, SMALL_MACHINE, figures

pytestmark = GUEST_MARKS

COPIED_MIB = 128


@pytest.fixture(scope="module")
def machine(tmp_path_factory):
    need_root()
    need_programs(*debian.HOST_PROGRAMS)
    with debian.Debian(tmp_path_factory.mktemp("guest"), memory_mib=512) as machine:
        yield machine


@pytest.fixture(scope="module", autouse=True)
def volume(machine):
    machine.run(f"{SMALL_MACHINE}set_up 400M", timeout=600)


def test_a_large_copy_gives_the_card_little_more_than_its_size(shell):
    output = shell(f"""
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


def test_a_copy_is_cached_once(shell):
    [cached] = figures(shell(f"{SMALL_MACHINE}cached_by_copy 64"))
    assert cached["kib"] < 1.2 * (64 << 10)


def test_a_copy_to_a_slow_card_beside_a_large_process_kills_nothing_and_evicts_no_code(shell):
    script = "slow_card 20M; hold 290; copy /mnt/data 64; copy /mnt/data 64; let_go; peaks"
    # Code that the first copy is the first to use may have to be read.
    _, copied, peaks = figures(shell(SMALL_MACHINE + script))
    assert copied["faults"] == peaks["killed"] == 0
    assert peaks["keeper_kib"] <= 15 << 10
    assert peaks["server_kib"] + peaks["keeper_kib"] < 130 << 10


def test_a_request_that_a_killed_server_owes_waits_out_only_one_short_timer(shell):
    """The driver logs each expiry. systemd takes longer than the timer to start a server."""
    [paused] = figures(shell(f"{SMALL_MACHINE}pauses 1"))
    expired = re.findall(r"stuck request (\w+)", shell("dmesg"))
    assert expired and len(expired) == len(set(expired))
    assert paused["timer_ms"] < 10000
    assert not KERNEL_ERRORS.search(shell("dmesg"))
