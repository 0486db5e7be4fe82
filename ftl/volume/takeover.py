"""Recovery from a bucket. It first only looks, and takes the volume over once it is sure to go on.

So a recovery that refuses has fenced no server, and has left the spool and the root as they were.
Only if a running server changes the bucket meanwhile must it be fenced first, for a second look.
"""

import dataclasses
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass

from ftl.core.errors import DamageError, VolumeError
from ftl.devices.base import Device
from ftl.devices.s3 import ownership
from ftl.devices.s3.bucket import OutageError
from ftl.devices.s3.inventory import Inventory
from ftl.devices.s3.key_file import KeyFile
from ftl.devices.s3.probe import try_service
from ftl.devices.s3.root import Root, read_root
from ftl.devices.s3.service import ConflictError
from ftl.devices.s3.settings import Location, S3Settings
from ftl.devices.s3.spool import Spool
from ftl.volume import remote, spools
from ftl.volume.directory import VolumeDirectory
from ftl.volume.rebuilding import Request

_SETTINGS = S3Settings(uploads=16)


@dataclass(eq=False)
class Takeover:
    _directory: VolumeDirectory
    _location: Location
    _key_file: KeyFile | None
    #: Of the volume that the directory has had so far.
    _old_id: bytes | None
    #: Whether the directory may know of writes that were never uploaded.
    _is_ahead: Callable[[], bool]
    #: Returns its warnings, and writes nothing before it has called the request's `on_accept`.
    _rebuild: Callable[[Device, Request], list[str]]

    def run(self, request: Request) -> list[str]:
        """Returns what force passed over."""
        with self._directory.made(), self._directory.locked():
            with suppress(ConflictError):
                return self._attempt(request, fence_first=False)
            return self._attempt(request, fence_first=True)

    def _attempt(self, request: Request, *, fence_first: bool) -> list[str]:
        """Raises `ConflictError` if it has looked at a bucket that has moved on since."""
        directory, key_file = self._directory, self._key_file
        with ExitStack() as resources:
            bucket = resources.enter_context(closing(remote.connect(self._location, _SETTINGS)))
            root, tag = read_root(bucket, key_file)
            kept, warnings, drops = self._spool_to_go_on_with(bucket.name, root, request)
            spool = kept or resources.enter_context(spools.provisional(directory, root))
            resources.callback(spool.close)
            if fence_first:
                inventory = ownership.claim(bucket, spool, key_file, takes_over=not kept)
            else:
                inventory = Inventory(bucket, root, tag)
            device = remote.device_on(bucket, inventory, spool, _SETTINGS)
            resources.callback(device.close)
            device.read_excerpts_ahead()
            losses: list[tuple[str, list[tuple[int, int]]]] = []
            is_ours = fence_first

            def list_losses() -> None:
                while losses:
                    request.on_loss(*losses.pop(0))

            def take_over() -> None:
                nonlocal is_ours
                if not is_ours:
                    try_service(bucket, root)
                    ownership.begin_term(spool, inventory)
                    is_ours = True
                list_losses()
                if not kept:
                    spools.install(directory)
                device.make_writable(remote.FEW_PLACES)

            trial = dataclasses.replace(
                request,
                foreign=drops,
                on_loss=lambda *loss: losses.append(loss),
                on_accept=take_over,
            )
            try:
                warnings += self._rebuild(device, trial)
            except (VolumeError, OSError) as error:
                if is_ours or isinstance(error, OutageError) or inventory.is_current():
                    list_losses()
                    raise
                # What seemed lost may only have been deleted by the server that is still running.
                if request.force or not self._old_id:
                    raise ConflictError from None
                raise VolumeError(
                    f"another server is writing to {bucket.name}; stop it, or add --force"
                ) from None
            device.finish()
        return warnings

    def _spool_to_go_on_with(
        self, name: str, root: Root, request: Request
    ) -> tuple[Spool | None, list[str], bool]:
        """The directory's spool if it continues the bucket, since it may hold more than that does.
        Also any warnings, and whether the directory's latest writes are dropped."""
        path, volumes = self._directory.path, {self._old_id.hex()} if self._old_id else set()
        warnings, cause = [], f"{path} has no spool"
        try:
            with ExitStack() as unless_current:
                if self._directory.spool_path.exists():
                    spool = unless_current.enter_context(closing(spools.existing(self._directory)))
                    if root.stamp in spool.stamps:
                        unless_current.pop_all()
                        return spool, [], False
                    volumes.add(spool.volume)
                    cause, _ = ownership.discord(name, spool, root)
                    warnings.append(f"whatever {path} had not uploaded is dropped")
        except DamageError as error:
            loss = f"{error}, so whatever had not reached the bucket is lost"
            if not request.force:
                raise DamageError(f"{loss}; add --force to accept that") from None
            warnings.append(loss)
        if volumes - {root.volume} and not request.force:
            raise VolumeError(
                f"{path} belongs to another volume than the data in {name}; "
                "name a new directory, or add --force to replace it"
            )
        if (drops := self._is_ahead()) and not request.force:
            raise DamageError(
                f"{cause}; the directory may know of writes that the bucket lacks; "
                "add --force to drop them"
            )
        return None, warnings, drops
