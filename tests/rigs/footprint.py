"""What processes cost their machine, and a server that takes the machine for a small one."""

import select
import sys
import time
from pathlib import Path

_SMALL = """
import os, sys
from nbdseq.__main__ import main
pages, ask = (int(sys.argv.pop(1)) << 20) // os.sysconf("SC_PAGE_SIZE"), os.sysconf
os.sysconf = lambda name: pages if name == "SC_PHYS_PAGES" else ask(name)
sys.exit(main())
"""


def program_on(memory_mib):
    """For `Server`. Nothing holds it to that size."""
    return sys.executable, "-c", _SMALL, str(memory_mib)


def _status(path):
    return dict(line.split(":", 1) for line in path.read_text().splitlines())


def mib(pid, field="VmHWM"):
    """By default the most that has ever been resident, shared pages included."""
    return int(_status(Path(f"/proc/{pid}/status"))[field].split()[0]) / 1024


def wake_ups(*pids):
    """How often any of their threads has gone to sleep."""
    threads = (path for pid in pids for path in Path(f"/proc/{pid}/task").glob("*/status"))
    return sum(int(_status(path)["voluntary_ctxt_switches"]) for path in threads)


def wake_ups_unprovoked(seconds, *pids):
    """Over so many seconds, without those in which anything on the machine was mounted or
    unmounted. A keeper watches for that, and other tests do it all the time."""
    count = 0
    with open("/proc/self/mounts", "rb") as table:
        changes = select.poll()
        changes.register(table, select.POLLPRI)
        while seconds:
            before = wake_ups(*pids)
            time.sleep(1)
            after = wake_ups(*pids)
            if changes.poll(0):
                time.sleep(0.1)
            else:
                count, seconds = count + after - before, seconds - 1
    return count
