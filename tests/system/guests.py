"""What the tests on the real NBD driver share. Each file of them has a guest of its own."""

import re

import pytest

GUEST_MARKS = [pytest.mark.slow, pytest.mark.guest, pytest.mark.timeout(3000)]
#: For a test whose subject is not the driver. It shares the guest of the first kernel.
one_kernel = pytest.mark.parametrize("machine", ["6.12"], indirect=True)
#: The driver's own lines about a lost connection are expected. These are not.
KERNEL_ERRORS = re.compile(
    r"I/O error|EXT4-fs (error|warning)|JBD2|XFS.*(error|[Ss]hut)|BTRFS (error|warning)|BUG|WARNING"
)
BTRFS_WITH_SNAPSHOT = """
nbdseq mount kept /mnt/kept --size 200M --fs btrfs
echo old > /mnt/kept/file
nbdseq snapshot create kept one
echo new > /mnt/kept/file
"""
FUNCTIONS = r"""
explain() {
    echo "failed: $1"; journalctl -n 60 -o short-monotonic
    tail -n 30 /run/nbdseq-attached/*/{log,record.json}
}
trap '[ $? = 0 ] || explain "$BASH_COMMAND" || true' EXIT
field() { grep -h -oP "\"$1\": \K\d+" /run/nbdseq-attached/*/record.json; }
churn() { python -S /root/churn.py "$@"; }
load() { python -S /root/churn.py write /root/rounds "$@" & load=$!; progress "$@"; }
# Until each directory has had a sync since now.
progress() {
    for ((n = 0; n < $#; n++)); do
        until [ -s /root/rounds.$n ]; do kill -0 $load; sleep 1; done
        read -r from < /root/rounds.$n
        until read -r now < /root/rounds.$n; ((now > from + 9)); do kill -0 $load; sleep 1; done
    done
}
reconnections() { cat /run/nbdseq-attached/*/log | grep -c reconnected || true; }
reconnected() { until (($(reconnections) >= $1)); do kill -0 $load; sleep 1; done; }
# Until a command succeeds.
within() {
    local end=$((SECONDS + $1)); shift
    until "$@"; do ((SECONDS < end)) || { echo "never: $*"; return 1; }; sleep 1; done
}
# Only so that unanswered requests are sent again sooner.
hurry() { echo 1000 > /sys/block/$(basename $1)/queue/io_timeout; }
"""
#: As the Raspberry Pi guide has it.
DATABASE = """
[Unit]
Requires=nbdseq-mount@data.service
After=nbdseq-mount@data.service
[Service]
Environment=CHURN_PAUSE_SECONDS=0.1
ExecStartPre=rm -f /run/rounds.0
ExecStart=/opt/nbdseq/bin/python -S /root/churn.py write /run/rounds /mnt/data
[Install]
WantedBy=multi-user.target
"""
FOR_UNITS = r"""
pid_of() { systemctl show -P MainPID $1; }
is() { [ $(systemctl show -P ActiveState $1) = $2 ]; }
rounds() { local now=; read -r now 2> /dev/null < /run/rounds.0 || true; echo $((now)); }
has_passed() { (($(rounds) > $1 + 9)); }
# The database has had a sync since now.
commits() { within 120 has_passed $(rounds); }
has_reconnected() { (($(reconnections) > $1)); }
is_restarted() { is database active && [ $(pid_of database) != $1 ]; }
kill_server() { local had=$(reconnections); kill -KILL "$@"; within 120 has_reconnected $had; }
hurry_mount() { hurry $(findmnt -no SOURCE /mnt/data); }
"""
