"""`set` on an open volume."""

from ftl.core.errors import VolumeError
from ftl.volume.assembly import check_compression
from ftl.volume.snapshots import log_of, snapshots_of
from nbdseq.control.job import Job, Operation
from nbdseq.routine.ledger import Ledger

OFF = "off"


async def _set(
    job: Job,
    compression: str | None = None,
    parity: bool | None = None,
    snapshots: str | None = None,
    check: float | str | None = None,
    notify: str | None = None,
) -> None:
    """None leaves a setting as it is. `check` is in seconds. The last three may be `OFF`."""
    volume = job.volume
    layout, engine = volume.manifest.geometry.layout, log_of(volume.engine)
    check_compression(layout, compression)
    if parity and not engine:
        raise VolumeError(f"only the log layout has parity, not {layout}")
    if parity and volume.is_remote:
        raise VolumeError("a bucket keeps copies of its own, so it takes no parity")
    if snapshots not in (None, OFF):
        snapshots_of(volume.engine)
    given = {"snapshots": snapshots, "check_seconds": check, "notify": notify}
    if routine := {name: None if to == OFF else to for name, to in given.items() if to is not None}:
        await Ledger.of(volume).change(**routine)
    if engine and parity is not None:
        await engine.set_parity(parity)
    if engine and compression:
        await engine.set_compression(compression)


SET = Operation("set", _set, settles=True)
