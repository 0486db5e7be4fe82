"""Gives `survey` the bytes of a volume or a snapshot, and lets nothing that goes wrong escape."""

import base64
import logging
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from ftl.core.errors import VolumeError
from ftl.core.open_options import OpenOptions
from ftl.core.runtime import InlineRuntime
from ftl.devices.s3.key_file import KeyFile
from ftl.devices.s3.settings import S3Settings
from ftl.volume.opening import OpenVolume
from nbdseq.control.caller import ask_server, find_server
from nbdseq.control.job import Job, Operation
from nbdseq.control.reading import MEASURE, MEASURE_SECTOR, MOST_BYTES, READ
from nbdseq.files.disk import Disk
from nbdseq.files.naming import Naming
from nbdseq.files.spans import Range, Spans
from nbdseq.files.survey import survey

log = logging.getLogger(__name__)

#: For one read by a server.
_ANSWER_SECONDS = 60.0
Perform = Callable[[Operation, dict[str, Any]], Any]


def name_files(
    volume: Path,
    ranges: Iterable[Range],
    *,
    snapshot: str | None = None,
    key_file: KeyFile | None = None,
    seconds: float = 600.0,
) -> Naming:
    """What owns these offsets and lengths of the volume, or of one of its snapshots.

    Changes nothing, needs no root, and gives up after about `seconds`. A failure becomes the
    answer's `reason`. A stopped volume is locked meanwhile.
    """
    damage = Spans((offset, length) for offset, length in ranges)
    if not damage:
        return Naming()
    deadline = time.monotonic() + seconds
    try:
        with _reached(volume, key_file, min(max(seconds, 1), _ANSWER_SECONDS)) as perform:

            def read(offset: int, length: int) -> bytes:
                asked = {"name": snapshot, "offset": offset, "length": min(length, MOST_BYTES)}
                data = base64.b64decode(perform(READ, asked))
                rest = length - len(data)
                return data + read(offset + len(data), rest) if rest else data

            disk = Disk(read, perform(MEASURE, {"name": snapshot}), damage, deadline)
            return survey(disk, lambda: perform(MEASURE_SECTOR, {"name": snapshot}))
    except VolumeError as error:
        reason = str(error)
    except OSError as error:
        reason = f"the volume cannot be read: {error.strerror or error}"
    except Exception as error:
        # The damage must be reported even so.
        log.debug("the search for names has failed", exc_info=True)
        reason = f"the search for names met {error!r}"
    return Naming(unknown=[*damage], reason=reason)


@contextmanager
def _reached(path: Path, key_file: KeyFile | None, answer_seconds: float) -> Iterator[Perform]:
    def ask(operation: Operation, arguments: dict[str, Any]) -> Any:
        if not (server := find_server(path)):
            raise VolumeError("the volume's server has stopped")
        server.settimeout(answer_seconds)
        try:
            return ask_server(server, operation, arguments, lambda *_: None)
        except TimeoutError:
            raise VolumeError("the volume's server does not answer") from None

    if server := find_server(path):
        server.close()
        yield ask
        return
    runtime, s3 = InlineRuntime(), S3Settings(key_file=key_file)
    options = OpenOptions(read_only=True, idle_cleaning=False)
    with _quietly(), closing(OpenVolume(path, runtime, options, s3, checking=True)) as volume:
        job = Job(volume, None, lambda *_: None)
        yield lambda operation, arguments: runtime.wait(operation.start(job, arguments))


@contextmanager
def _quietly() -> Iterator[None]:
    """The engine would repeat what the check has logged, once for each damaged snapshot."""
    level = (engine_log := logging.getLogger("ftl")).level
    engine_log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        engine_log.setLevel(level)
