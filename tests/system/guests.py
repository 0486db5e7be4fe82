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
#: For a guest with one volume. Each figure is printed as NAME=NUMBER.
SMALL_MACHINE = r"""
set_up() {
    install -m 644 deploy/systemd/nbdseq{,-mount}@.service /etc/systemd/system
    install -D /dev/stdin /etc/nbdseq/data.env <<< NBDSEQ_SIZE=$1
    systemctl start nbdseq-mount@data
    head -c 8M /dev/urandom > /run/noise
}
slow_card() {
    systemctl set-property --runtime system.slice IO{Read,Write}BandwidthMax="/dev/vda $1"
}
server() { systemctl show -P MainPID nbdseq@data; }
now_ms() { echo $((${EPOCHREALTIME/./} / 1000)); }
value() { local words; read -ra words < <(grep "^$1" $2); echo ${words[1]}; }
major_faults() { local words; read -ra words < /proc/$1/stat; echo ${words[11]}; }
# So many MiB into a directory, from memory, so that the card has only to write.
pour() { for ((n = 0; n < $2; n += 8)); do cat /run/noise; done > $1/copy; sync $1/copy; }
copy() {
    sync
    local pid=$(server) began=$(now_ms)
    local faults=$(major_faults $pid) read=$(value read_bytes /proc/$pid/io)
    pour $1 $2
    echo ms=$(($(now_ms) - began)) faults=$(($(major_faults $pid) - faults)) \
        read_kib=$((($(value read_bytes /proc/$pid/io) - read) / 1024))
    rm $1/copy; sync
}
cached_by_copy() {
    sync; echo 1 > /proc/sys/vm/drop_caches
    local before=$(value Cached /proc/meminfo)
    pour /mnt/data $1
    sleep 2
    echo kib=$(($(value Cached /proc/meminfo) - before))
    rm /mnt/data/copy; sync
}
hold() {
    rm -f /run/held
    python -S -c "import signal; x = b'x' * ($1 << 20); open('/run/held', 'w'); signal.pause()" &
    holder=$!
    until [ -e /run/held ]; do kill -0 $holder; sleep 1; done
}
let_go() { kill $holder; wait $holder || true; }
peaks() {
    echo killed=$(value oom_kill /proc/vmstat) stuck=$(dmesg | grep -c 'stuck request') \
        server_kib=$(value VmHWM /proc/$(server)/status) \
        keeper_kib=$(value VmHWM /proc/$(field keeper_pid)/status)
}
# Kills the server so many times, each while it owes a writer an answer.
pauses() {
    local device=$(findmnt -no SOURCE /mnt/data) pid had began writer
    for _ in $(seq $1); do
        pid=$(server) had=$(reconnections)
        kill -STOP $pid
        dd if=/run/noise of=/mnt/data/row bs=4k count=1 conv=notrunc,fsync status=none & writer=$!
        until grep -q '[1-9]' /sys/block/${device#/dev/}/inflight; do sleep 0.02; done
        began=$(now_ms)
        kill -KILL $pid
        wait $writer
        echo -n "pause_ms=$(($(now_ms) - began)) "
        until (($(reconnections) > had)); do sleep 0.1; done
        echo start_ms=$(grep -ohP 'reconnected .* after \K[\d.]+' /run/nbdseq-attached/*/log |
            tail -n 1 | tr -d .)00 timer_ms=$(< /sys/block/${device#/dev/}/queue/io_timeout)
        sleep 3
    done
}
"""


def figures(output):
    """Those of each line that has any."""
    lines = (re.findall(r"(\w+)=(-?\d+)", line) for line in output.splitlines())
    return [{name: int(value) for name, value in found} for found in lines if found]
