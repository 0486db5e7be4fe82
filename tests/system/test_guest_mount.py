"""The ways to mount a volume or a snapshot on the real NBD driver, also under systemd."""

import re

import pytest

from tests.system.guests import BTRFS_WITH_SNAPSHOT, GUEST_MARKS, KERNEL_ERRORS, one_kernel

pytestmark = GUEST_MARKS


def test_a_mounted_snapshot_outlives_the_server_and_btrfs_is_not_mistaken_for_its_copy(shell):
    shell(BTRFS_WITH_SNAPSHOT)
    # Linux 6.7 learned to mount both.
    shell("""
        if nbdseq mount kept@one /mnt/one 2> refusal; then
            [ $(< /mnt/one/file) = old ]; nbdseq umount /mnt/one
        else
            grep 'only one copy of a btrfs' refusal || { cat refusal; false; }
        fi
        [ $(< /mnt/kept/file) = new ]
        nbdseq umount /mnt/kept
        nbdseq mount kept@one /mnt/one
        hurry $(findmnt -no SOURCE /mnt/one)
        kill -KILL $(field server_pid)
        echo 3 > /proc/sys/vm/drop_caches
        nbdseq serve kept --socket s > /dev/null & server=$!
        [ $(< /mnt/one/file) = old ]
        nbdseq umount /mnt/one
        kill $server; wait $server
    """)
    assert not shell("ls /run/nbdseq-attached")
    assert not re.search("I/O error|BUG", shell("dmesg"))


def test_small_sectors_mount_and_lost_writes_fail_the_device(shell):
    shell("""
        nbdseq serve small --size 320M --socket s > advice & server=$!
        until grep -q nbd-client advice; do kill -0 $server; sleep 1; done
        modprobe nbd
        # As the first release advised it.
        $(grep -o 'nbd-client.* -b 4096$' advice | sed 's/ -b 4096//')
        mkfs.xfs -q -s size=512 /dev/nbd0
        nbd-client -d /dev/nbd0
        nbdseq mount small /mnt/small
        echo unsynced > /mnt/small/file
        cp small/staging staging
        kill -STOP $(field keeper_pid)
        kill -KILL $server
        mv staging small/staging
        kill -CONT $(field keeper_pid)
        if sync /mnt/small/file; then exit 1; fi
    """)
    reason = "/root/small/staging was replaced"
    assert reason in shell("dmesg")
    assert reason in shell("nbdseq umount /mnt/small", status=1)
    assert not shell("ls /run/nbdseq-attached; grep nbd /proc/mounts || true")


@pytest.mark.smoke
def test_a_device_fails_with_a_request_outstanding_and_its_next_user_is_left_alone(shell):
    shell("""
        device=$(nbdseq attach failing --size 8M)
        udevadm settle
        keeper=$(field keeper_pid)
        kill -STOP $keeper $(field server_pid)
        dd if=$device of=/dev/null bs=4096 count=1 iflag=direct & reader=$!
        within 30 grep -q '[1-9]' /sys/block/${device#/dev/}/inflight
        kill -KILL $(field server_pid)
        rm failing/staging
        kill -CONT $keeper
        within 60 test ! -e /proc/$keeper
        if wait $reader; then false; fi

        within 30 test ! -e /sys/block/${device#/dev/}/pid
        head -c 1M /dev/urandom > other.img
        qemu-nbd --format raw --socket /root/other.sock --connect $device other.img
        if nbdseq detach failing 2> said; then false; fi
        grep 'staging is gone' said
        dd if=$device bs=1M iflag=direct | cmp - other.img
        qemu-nbd --disconnect $device
    """)


@one_kernel
def test_a_snapshots_keeper_has_a_successor_and_unmounts_without_a_server(shell):
    shell("""
        nbdseq serve shot --size 32M --socket s > shot.log & server=$!
        within 120 grep -q Serving shot.log
        nbdseq mount shot /mnt/shot
        echo old > /mnt/shot/file
        nbdseq snapshot create shot one
        nbdseq umount /mnt/shot
        nbdseq mount shot@one /mnt/shot
        hurry $(findmnt -no SOURCE /mnt/shot)
        kill -KILL $(field keeper_pid) $server
        nbdseq serve shot --socket s > /dev/null & server=$!
        [ $(timeout 100 cat /mnt/shot/file) = old ]
        kill -KILL $server
        timeout 60 nbdseq umount /mnt/shot
        [ -z "$(ls /run/nbdseq-attached)" ]
    """)


@one_kernel
def test_the_script_of_the_compose_files_mount_profile(shell):
    shell("""
        nbdseq serve files --size 1G --socket files.sock > files.log & server=$!
        until grep -q Serving files.log; do kill -0 $server; sleep 1; done
        modprobe nbd
        for check in 'echo kept > /mnt/file' 'grep kept /mnt/file'; do
            unshare --mount --net sh deploy/docker/mount.sh files.sock /dev/nbd7 > said & script=$!
            until grep -q mounted said; do kill -0 $script; sleep 1; done
            nsenter --target $script --mount sh -c "$check"
            kill $script; wait $script; rm said
            until [ ! -e /sys/block/nbd7/pid ]; do sleep 1; done
        done
        kill $server; wait $server
    """)
    # Without netlink, Linux looks for partitions once more after the client has disconnected.
    attached = re.findall("capacity change from 0(.*?)NBD_DISCONNECT", shell("dmesg"), re.DOTALL)
    assert len(attached) == 2 and not KERNEL_ERRORS.search("".join(attached))


@one_kernel
def test_the_units_of_the_first_release_mount_through_nbd_client(shell):
    shell("""
        cd deploy/systemd
        install -m 644 nbdseq@.service /etc/systemd/system
        install -D /dev/stdin /etc/nbdseq/first.env <<< NBDSEQ_SIZE=100M
        mkdir /etc/systemd/system/nbd@nbd0.service.d
        sed s/data/first/g attach.conf > /etc/systemd/system/nbd@nbd0.service.d/attach.conf
        for name in nbdtab fstab; do sed s/data/first/g $name > /etc/$name; done
        systemctl daemon-reload
        systemctl start nbd@nbd0
        mkfs.ext4 -q /dev/nbd0
        systemctl start mnt-first.automount
        echo kept > /mnt/first/file
        systemctl stop nbdseq@first
        systemctl stop mnt-first.automount
        : > /etc/fstab; rm -r /etc/nbdtab /etc/systemd/system/nbd@nbd0.service.d
        systemctl daemon-reload
        nbdseq mount /var/lib/nbdseq/first /mnt/first
        [ $(< /mnt/first/file) = kept ]
        nbdseq umount /mnt/first
    """)
    assert not KERNEL_ERRORS.search(shell("dmesg"))


@one_kernel
def test_the_unit_mounts_at_boot_and_bears_restarts_under_load(machine, shell):
    shell("""
        cd deploy/systemd
        install -m 644 nbdseq@.service nbdseq-mount@.service /etc/systemd/system
        install -D -m 600 data.env /etc/nbdseq/data.env
        sed -i 's/--wait 30/--wait 0/' /etc/systemd/system/nbdseq-mount@.service
        sed -i 's/10G/200M/; /METRICS/d' /etc/nbdseq/data.env
        systemctl enable --now nbdseq-mount@data
        CHURN_PAUSE_SECONDS=0.05 load /mnt/data
        hurry $(findmnt -no SOURCE /mnt/data)
        systemctl restart nbdseq@data
        reconnected 1; progress /mnt/data
        [ $(field server_pid) = 0 ]
        systemctl restart nbdseq-mount@data
        progress /mnt/data
        # This one belongs to no unit. The shutdown signals its keeper and its server at once.
        nbdseq mount /root/byhand /mnt/byhand --size 200M --fs btrfs
        echo unsynced > /mnt/byhand/file
    """)
    assert not KERNEL_ERRORS.search(shell("dmesg"))
    # The load is still running.
    console = machine.reboot()
    assert not KERNEL_ERRORS.search(console.rpartition("Stopping agent")[2])
    assert console.index("Stopped nbdseq-mount") < console.rindex("Stopping nbdseq@data")
    shell("""
        churn verify rounds /mnt/data
        nbdseq mount byhand /mnt/byhand
        [ $(cat /mnt/byhand/file) = unsynced ]
    """)
    logs = shell("dmesg; journalctl -u nbdseq@data; cat /run/nbdseq-attached/*/log")
    assert not re.search("unclean|recovery complete|tree-log replay", logs)
