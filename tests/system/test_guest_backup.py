"""A backup under the shipped units, whose server may write to nothing but its own directory.

The tests follow one another in one guest.
"""

from tests.system.guests import FOR_UNITS, GUEST_MARKS, one_kernel

pytestmark = [*GUEST_MARKS, one_kernel]

_HELPERS = (
    FOR_UNITS
    + r"""
volume=/var/lib/nbdseq/data
points() { ls /mnt/usb/backup | grep -c 'point$' || true; }
exceeds() { (($(points) > $1)); }
# A file that is synced reaches the target unasked.
is_followed() { local had=$(points); echo $1 > /mnt/data/file; sync; within 300 exceeds $had; }
"""
)


def test_set_works_at_once_and_after_a_reboot(machine, shell):
    shell(
        _HELPERS
        + """
        install -m 644 deploy/systemd/nbdseq{,-mount}@.service /etc/systemd/system
        install -D /dev/stdin /etc/nbdseq/data.env <<< NBDSEQ_SIZE=64M
        systemctl enable --now nbdseq-mount@data
        mkdir /mnt/usb; install -m 600 /dev/stdin /root/key <<< secret
        server=$(pid_of nbdseq@data)
        if nbdseq backup set $volume /mnt/data/backup 2> refusal; then false; fi
        grep 'on the volume itself' refusal
        nbdseq backup set $volume /mnt/usb/backup --every 2s --key-file /root/key
        nbdseq backup now $volume
        is_followed first
        [ $(pid_of nbdseq@data) = $server ]
        grep -P '^Uid:(\\t900){4}$' /proc/$(pid_of nbdseq-backup@data)/status
        mv /root/key /root/key.elsewhere
        """
    )
    machine.reboot()
    shell(_HELPERS + "within 300 is nbdseq-mount@data active; is_followed second")


def test_a_stand_in_goes_on_backing_up(shell):
    shell(
        _HELPERS
        + """
        before=$(reconnections)
        systemctl stop nbdseq@data
        within 150 has_reconnected $before
        is_followed third
        nbdseq backup now $volume
        """
    )


def test_a_restored_volume_takes_the_old_ones_place_and_off_removes_the_unit(shell):
    shell(
        _HELPERS
        + """
        systemctl stop nbdseq-mount@data nbdseq@data
        rm -r $volume
        nbdseq restore /mnt/usb/backup $volume --key-file /root/key.elsewhere
        nbdseq backup set $volume /mnt/usb/backup --every 2s --key-file /root/key.elsewhere
        systemctl start nbdseq-mount@data
        [ $(< /mnt/data/file) = third ]
        nbdseq backup now $volume
        is_followed fourth
        nbdseq backup off $volume
        [ -z "$(find /etc/systemd/system -name 'nbdseq-backup*')" ]
        nbdseq backup verify /mnt/usb/backup --key-file /root/key.elsewhere
        """
    )
