"""What a mount costs a machine with 512 MiB, and how long it pauses when its server restarts.

memory    On this machine, with a server that sizes itself for 512 MiB: the peak resident memory of
          server and keeper while fio scatters 4 KiB writes over a 64 GiB volume, and then how
          often they and the guard wake while it is idle.
copy      In an emulated guest with 512 MiB, no swap and a slow card, set up as the Raspberry Pi
          guide has it: what a copy adds to the page cache. Then, while a process holds 290 MiB,
          the copy in turn to the volume and to the card's own ext4.
restart   In the same guest: the longest commit of a writer whose server is killed.

The guest's clock counts instructions while it is busy, at 500 million a second. The card's rate
is on that clock too, so this machine's load hardly matters.
"""

import os
import sys
import time
from statistics import median

from benchmarks import report
from ftl.core.units import GIB, MIB
from nbdseq.host.record import RunDirectory
from tests.rigs import debian, footprint
from tests.rigs.commands import run
from tests.rigs.server import NBDSEQ, Server, create
from tests.system.guests import FUNCTIONS, SMALL_MACHINE, figures

PARTS = ("memory", "copy", "restart")
MEMORY_MIB, COPIED_MIB = 512, 128
#: For the server to notice that it is idle, and then for counting.
SETTLE_SECONDS, IDLE_SECONDS = 12, 30


def memory(directory, options):
    volume = create(directory / "volume", 64 * GIB)
    with Server(volume, program=footprint.program_on(MEMORY_MIB)) as server:
        # In a network namespace there is no nbd driver, so this works the same on any machine.
        run("unshare", "--net", *NBDSEQ, "attach", volume)
        try:
            record = RunDirectory.of(volume).read()
            pids = server.process.pid, record.keeper_pid, record.guard_pid
            run(
                *("fio", "--name=scatter", "--ioengine=nbd", f"--uri={server.uri}", "--bs=4k"),
                *("--rw=randwrite", "--iodepth=32", "--norandommap", "--refill_buffers"),
                *("--buffer_compress_percentage=50", "--fsync=256"),
                f"--io_size={options.scattered}",
                timeout=3600,
            )
            server_mib, keeper_mib = map(footprint.mib, pids[:2])
            time.sleep(SETTLE_SECONDS)
            before = footprint.wake_ups(*pids)
            time.sleep(IDLE_SECONDS)
            wake_ups = footprint.wake_ups(*pids) - before
        finally:
            run("unshare", "--net", *NBDSEQ, "detach", volume)
    return {
        "Server under scattered writes, MiB": server_mib,
        "Keeper, MiB": keeper_mib,
        "Wake-ups a second while idle": wake_ups / IDLE_SECONDS,
    }


def copy(shell, options):
    [cached] = figures(shell(f"cached_by_copy {COPIED_MIB}"))
    # The volume goes first. Just after the process has grown, a copy to plain ext4 gets it killed.
    rounds = f"copy /mnt/data {COPIED_MIB}; copy /root {COPIED_MIB}\n" * options.rounds
    copies = figures(shell(f"hold 290\n{rounds}let_go"))
    ours, plain = copies[::2], copies[1::2]
    [peaks] = figures(shell("peaks"))
    ratios = [one["ms"] / other["ms"] for one, other in zip(plain, ours, strict=True)]
    return {
        f"Page cache added by copying {COPIED_MIB} MiB, MiB": cached["kib"] / 1024,
        "Copy to plain ext4, MiB/s": median(COPIED_MIB * 1000 / each["ms"] for each in plain),
        "Copy to the volume, as a share of that": median(ratios),
        "The server's major faults in those copies": sum(each["faults"] for each in ours),
        "KiB that the server read in them": sum(each["read_kib"] for each in ours),
        "Processes killed": peaks["killed"],
        "Server in the guest, MiB": peaks["server_kib"] / 1024,
        "Keeper in the guest, MiB": peaks["keeper_kib"] / 1024,
        "Lines about stuck requests in the kernel's log": peaks["stuck"],
    }


def restart(shell, options):
    kills = figures(shell(f"pauses {options.rounds}"))
    beyond = [(each["pause_ms"] - each["start_ms"]) / 1000 for each in kills]
    return {
        "From a kill until a server answers, s": median(each["start_ms"] for each in kills) / 1000,
        "Pause beyond that, median, s": median(beyond),
        "Pause beyond that, longest, s": max(beyond),
    }


def main():
    parser = report.option_parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--rounds", type=report.count, default=3, help="(default 3)")
    parser.add_argument("--scattered", type=report.size, default=GIB, help="(default 1G)")
    parser.add_argument(
        "--card", type=report.size, default=20 * MIB, help="its bytes a second (default 20M)"
    )
    options = parser.parse_args()
    if os.geteuid():
        sys.exit("needs root")
    results = {}
    with report.workspace(options, "fio", "nbdfuse", *debian.HOST_PROGRAMS) as directory:
        if "memory" in options.parts:
            report.progress("memory")
            results |= memory(directory, options)
        if parts := [part for part in (copy, restart) if part.__name__ in options.parts]:
            with debian.Debian(directory, memory_mib=MEMORY_MIB) as guest:

                def shell(script):
                    output = guest.run(FUNCTIONS + SMALL_MACHINE + script, timeout=1200)
                    report.progress(output.rstrip())
                    return output

                shell(f"set_up 1G; slow_card {options.card}")
                for part in parts:
                    report.progress(part.__name__)
                    results |= part(shell, options)
    lines = [(name, f"{round(value, 2):g}") for name, value in results.items()]
    report.print_table(("Figure", "Measured"), lines)
    report.progress(f"wrote {report.save_json('small_machine', options, results)}")


if __name__ == "__main__":
    main()
