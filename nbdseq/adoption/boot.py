"""What an adopted folder's unit runs: `start`, `stop` or `revive`, and the record's name.

Units on users' machines give these words to every later release.
"""

import os
import sys
from contextlib import suppress

from ftl.core.errors import VolumeError
from nbdseq.adoption import record, swap, units
from nbdseq.adoption.record import Adoption, Phase


def prepare(name: str) -> Adoption | None:
    """Puts right what a power cut has left. Returns the adoption if its volume is to be mounted."""
    mounted = [Phase.MOVED, Phase.ADOPTED]
    # A command that has the lock is doing that itself.
    with suppress(record.TakenError), record.locked(shared=True):
        if adoption := record.load(name):
            swap.settle(adoption)
        mounted.append(Phase.RELEASING)
    adoption = record.load(name)
    return adoption if adoption and adoption.phase in mounted else None


def _start(name: str) -> int:
    adoption = prepare(name)
    if not adoption:
        from nbdseq.cli import systemd

        systemd.notify("READY=1")
        return 0
    # With a size, `mount` would put an empty volume in the place of a missing one.
    for variable in "NBDSEQ_SIZE", "NBDSEQ_DATA":
        os.environ.pop(variable, None)
    if not (status := _nbdseq("mount", adoption.volume, adoption.folder)):
        with suppress(VolumeError):
            units.start_failed_services(adoption)
    return status


def _nbdseq(*words: str) -> int:
    from nbdseq import __main__

    sys.argv[1:] = words
    return __main__.main()


def main(verb: str, name: str) -> int:
    if verb == "start":
        return _start(name)
    if not (adoption := record.load(name)):
        return 0
    if verb == "stop":
        return _nbdseq("umount", adoption.folder, "--wait", "30")
    os.execv(sys.executable, [sys.executable, "-m", "nbdseq.host.succession", adoption.volume])


if __name__ == "__main__":
    try:
        sys.exit(main(*sys.argv[1:]))
    except (VolumeError, OSError) as _error:
        sys.exit(f"nbdseq: {_error}")
