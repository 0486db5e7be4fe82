"""Mounts on the real NBD driver go on while their server restarts, and grow."""

from tests.system.guests import GUEST_MARKS, KERNEL_ERRORS, one_kernel

pytestmark = GUEST_MARKS

RESTARTS = 20
#: Starts a server whenever the last has ended. It forks, since imports take seconds in the guest.
SUPERVISOR = """
import os, sys, nbdseq.cli
for _ in range(int(sys.argv[1])):
    if not os.fork():
        open("server.pid", "w").write(str(os.getpid()))
        os._exit(nbdseq.cli.main(sys.argv[2:]))
    os.wait()
"""
#: The step of `grow` that follows the server's answer.
RESIZE = """
import sys
from nbdseq.host import attachment, record
[place] = record.RunDirectory.all()
attachment.resize(place, place.read(), int(sys.argv[1]))
"""


def test_three_file_systems_carry_on_through_kills_and_restarts(shell):
    """Each has a partition, so that every restart is one for all three."""
    shell(f"""
        python -c '{SUPERVISOR}' {RESTARTS + 1} serve three --size 800M --socket s &> three.log &
        until grep -q Serving three.log; do kill -0 $!; sleep 1; done
        disown
        [ $(nbdseq attach three) = /dev/nbd0 ]
        printf ',100M\\n,320M\\n,\\n' | flock /dev/nbd0 sfdisk --quiet --no-reread /dev/nbd0
        udevadm settle
        mkfs.ext4 -q /dev/nbd0p1 & mkfs.xfs -q /dev/nbd0p2 & mkfs.btrfs -q /dev/nbd0p3; wait
        for n in 1 2 3; do mount --mkdir /dev/nbd0p$n /mnt/$n; done
        (($(cat /sys/block/nbd0/queue/io_timeout) <= 10000))
        hurry /dev/nbd0
    """)
    shell(
        f"""
        load /mnt/[123]
        signals=(TERM KILL KILL KILL)
        for round in $(seq {RESTARTS}); do
            kill -${{signals[round % 4]}} $(< server.pid)
            reconnected $round
            progress /mnt/[123]
        done
        kill $load; wait $load
        """,
    )
    shell("""
        umount /mnt/[123]
        echo 1 > /proc/sys/vm/drop_caches
        e2fsck -fn /dev/nbd0p1; xfs_repair -n /dev/nbd0p2; btrfs check --check-data-csum /dev/nbd0p3
        for n in 1 2 3; do mount /dev/nbd0p$n /mnt/$n; done
        churn verify rounds /mnt/[123]
        umount /mnt/[123]
        nbdseq detach three
        kill $(< server.pid)
        [ ! -e /sys/block/nbd0/pid ]
        [ $(cat /sys/block/nbd0/queue/io_timeout) = 30000 ]
    """)
    assert not KERNEL_ERRORS.search(shell("dmesg"))


@one_kernel
def test_the_keeper_starts_its_own_server_again(shell):
    shell("""
        nbdseq mount own /mnt/own --size 100M
        hurry $(findmnt -no SOURCE /mnt/own)
        load /mnt/own
        kill -KILL $(field server_pid)
        reconnected 1; progress /mnt/own
        # In the middle of an upgrade there is no server to start, and no file of the keeper's.
        package=$(echo /opt/nbdseq/lib/*/site-packages/nbdseq)
        mv $package away
        kill -TERM $(field server_pid)
        until grep -q 'No module named' /run/nbdseq-attached/*/log; do sleep 1; done
        mv away $package
        reconnected 2; progress /mnt/own
        kill $load; wait $load
        echo 1 > /proc/sys/vm/drop_caches
        churn verify rounds /mnt/own
        server=$(field server_pid)
        nbdseq umount /mnt/own
        [ ! -e /proc/$server ]
    """)
    assert not KERNEL_ERRORS.search(shell("dmesg"))


@one_kernel
def test_three_file_systems_grow_with_their_device(shell):
    shell("""
        device=$(nbdseq attach each --size 320M --erase-block 4K)
        size=320
        for name in ext4 xfs btrfs; do
            wipefs -aq $device; mkfs.$name -q $device; mount --mkdir $device /mnt/each
            echo kept > /mnt/each/file
            nbdseq grow each --size $((size * 2))M
            fallocate -l $((size + 100))M /mnt/each/large
            umount /mnt/each; mount $device /mnt/each
            [ $(cat /mnt/each/file) = kept ]
            umount /mnt/each
            size=$((size * 2))
        done
        nbdseq detach each
    """)
    assert not KERNEL_ERRORS.search(shell("dmesg"))


def test_a_busy_mount_grows_and_keeps_its_size_through_a_kill(shell):
    shell("""
        nbdseq mount growing /mnt/growing --size 300M --erase-block 4K
        device=$(findmnt -no SOURCE /mnt/growing)
        hurry $device
        CHURN_PAUSE_SECONDS=0.05 load /mnt/growing
        nbdseq grow growing --size 1G
        kill -KILL $(field server_pid)
        reconnected 1; progress /mnt/growing
        kill $load; wait $load
        [ $(blockdev --getsize64 $device) = $((1 << 30)) ]
        fallocate -l 500M /mnt/growing/large
        nbdseq umount /mnt/growing
        nbdseq grow growing --size 2G
        nbdseq mount growing /mnt/growing
        fallocate -l 1500M /mnt/growing/large
        churn verify rounds /mnt/growing
        nbdseq umount /mnt/growing
        rm -r growing
    """)
    assert not KERNEL_ERRORS.search(shell("dmesg"))


@one_kernel
def test_the_server_is_killed_just_before_its_device_is_resized(shell):
    shell(f"""
        device=$(nbdseq attach stalled --size 8M)
        udevadm settle; hurry $device
        kill -STOP $(field server_pid)
        dd if=$device of=/dev/null bs=4096 count=1 iflag=direct & reader=$!
        within 30 grep -q '[1-9]' /sys/block/${{device#/dev/}}/inflight
        python -c '{RESIZE}' {4 << 20} & resizer=$!
        within 60 grep -qE 'freeze_queue|issue_flush' /proc/$resizer/stack
        kill -KILL $(field server_pid)
        within 60 test ! -e /proc/$resizer
        wait $resizer; wait $reader
        [ $(blockdev --getsize64 $device) = {4 << 20} ]
        nbdseq detach stalled
    """)
    assert not KERNEL_ERRORS.search(shell("dmesg"))
