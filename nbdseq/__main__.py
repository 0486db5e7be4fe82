"""The `nbdseq` command as a process of its own. Most of a short command's time goes on imports."""

import gc
import os
import sys
from collections.abc import Callable


def load() -> Callable[[], int]:
    # Nothing here multiplies matrices, and NumPy would start a spinning thread for each core.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # What the imports make lasts, so the collector need not search it: not now, nor at exit.
    gc.disable()
    from nbdseq import cli

    gc.freeze()
    gc.enable()
    return cli.main


def main() -> int:
    return load()()


if __name__ == "__main__":
    sys.exit(main())
