"""Scratch and backup mounts on the real NBD driver, in a machine of 512 MiB."""

import pytest

from tests.rigs import debian, kernels
from tests.rigs.needs import need_programs, need_root
from tests.system.guests import BTRFS_WITH_SNAPSHOT, GUEST_MARKS, KERNEL_ERRORS, one_kernel

pytestmark = GUEST_MARKS
OVERLAY = r"""
place=$(dirname $(grep -ls /mnt/trial /run/nbdseq-attached/*/record.json))
of_trial() { grep -oP "\"$1\": \K\d+" $place/record.json; }
overlay=$(grep -oP '^"\K\d+' $place/overlay)
"""


@pytest.fixture(scope="module", params=sorted(kernels.KERNELS, reverse=True))
def machine(request, tmp_path_factory):
    need_root()
    need_programs(*debian.HOST_PROGRAMS)
    with debian.Debian(tmp_path_factory.mktemp("guest"), request.param, memory_mib=512) as machine:
        yield machine


@one_kernel
def test_changes_larger_than_memory_outlast_the_server_and_the_keeper(shell):
    shell("""
        nbdseq mount large /mnt/large --size 1G
        echo old > /mnt/large/file
        nbdseq snapshot create large one
        server=$(field server_pid)
        nbdseq mount large@one /mnt/trial --scratch
        head -c 4194301 /dev/urandom > piece
        pieces() { for n in $(seq 150); do cat piece; done; }
        pieces > /mnt/trial/large
        sync /mnt/trial/large
        hurry $(findmnt -no SOURCE /mnt/large)
        kill -KILL $server
    """)
    shell(f"""{OVERLAY}
        kill -KILL $(of_trial guard_pid) $(of_trial keeper_pid)
        echo 3 > /proc/sys/vm/drop_caches
        [ $(< /mnt/trial/file) = old ]
        nbdseq mount large@one /mnt/trial --scratch | grep 'already mounted'
        for n in $(seq 150); do cat piece; done | cmp - /mnt/trial/large
        [ ! -e /mnt/large/large ]
        nbdseq umount /mnt/large
    """)
    # As at a shutdown.
    shell(f"""{OVERLAY}
        echo new > /mnt/trial/file
        kill $overlay $(of_trial keeper_pid)
        is_released() {{ [ -z "$(ls /run/nbdseq-attached)" ]; }}
        within 120 is_released
        [ ! -e /proc/$overlay/fd/0 ]
    """)
    assert not KERNEL_ERRORS.search(log := shell("dmesg")) and "Out of memory" not in log


@one_kernel
def test_a_backup_is_mounted_beside_its_xfs_with_the_log_replayed(shell):
    shell("""
        nbdseq mount data /mnt/data --size 320M --fs xfs
        nbdseq backup set data target --every 1h
        echo old > /mnt/data/file; sync /mnt/data/file
        nbdseq backup now data
        echo new > /mnt/data/file
        nbdseq backup mount target /mnt/trial
    """)
    shell(f"""{OVERLAY}
        kill -KILL $(of_trial guard_pid) $(of_trial keeper_pid)
        [ $(< /mnt/trial/file) = old ]
        nbdseq umount /mnt/trial
        nbdseq backup mount target /mnt/trial --scratch
        echo tried >> /mnt/trial/file; sync
        nbdseq umount /mnt/trial
        [ $(< /mnt/data/file) = new ]
        nbdseq umount /mnt/data
    """)
    assert not shell("ls /run/nbdseq-attached") and not KERNEL_ERRORS.search(shell("dmesg"))


def test_a_copy_of_a_btrfs_never_gets_in_the_way_of_the_volume(shell):
    shell(BTRFS_WITH_SNAPSHOT)
    # Linux 6.7 learned to mount both.
    shell("""
        if nbdseq mount kept@one /mnt/trial --scratch 2> refusal; then
            echo tried > /mnt/trial/file; sync; nbdseq umount /mnt/trial
        else
            grep 'only one copy of a btrfs' refusal || { cat refusal; false; }
        fi
        sync; echo 3 > /proc/sys/vm/drop_caches
        [ $(< /mnt/kept/file) = new ]
        nbdseq umount /mnt/kept
    """)
    # The copy gets ahead of the volume, on another device than that will have.
    shell("""
        nbdseq attach filler --size 1M
        nbdseq mount kept@one /mnt/trial --scratch
        [ $(< /mnt/trial/file) = old ]
        for n in $(seq 20); do echo $n > /mnt/trial/file; sync /mnt/trial; sync; done
        nbdseq detach filler
        nbdseq umount /mnt/trial
        nbdseq mount kept /mnt/kept
        [ $(< /mnt/kept/file) = new ]
        nbdseq umount /mnt/kept
    """)
    assert not shell("ls /run/nbdseq-attached") and "I/O error" not in shell("dmesg")
