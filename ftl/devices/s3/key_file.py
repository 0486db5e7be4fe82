"""The file whose contents unlock an encrypted volume."""

import logging
import os
import stat
from functools import cached_property
from pathlib import Path

from ftl.core.errors import VolumeError
from ftl.core.paths import sync_descriptor, sync_names
from ftl.core.units import MIB
from ftl.devices.s3.passphrase import text_of

log = logging.getLogger(__name__)

_MOST_BYTES = MIB


class KeyFile:
    """Read at its first use and never again, so it may be a pipe.

    Reading syncs it too: it may be the only copy, and have been made or moved a moment ago.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        #: The keys derived from it so far, by secret, salt and cost. That is slow on purpose.
        self.derived: dict[tuple[bytes, bytes, int], bytes] = {}
        self._sync_error: OSError | None = None

    def __fspath__(self) -> str:
        return str(self.path)

    @cached_property
    def secret(self) -> bytes:
        try:
            with self.path.open("rb") as file:
                mode, secret = os.fstat(file.fileno()).st_mode, file.read(_MOST_BYTES + 1)
                if stat.S_ISREG(mode) or stat.S_ISBLK(mode):
                    self._sync(file.fileno())
        except OSError as error:
            raise VolumeError(f"cannot read the key file {self.path}: {error.strerror}") from None
        if not secret.strip():
            raise VolumeError(f"the key file {self.path} is empty")
        if len(secret) > _MOST_BYTES:
            raise VolumeError(f"the key file {self.path} is larger than 1 MiB")
        if stat.S_ISREG(mode) and mode & (stat.S_IRGRP | stat.S_IROTH):
            log.warning("other users can read the key file %r; chmod 600 it", str(self.path))
        return secret

    def secret_to_lock_with(self) -> bytes:
        """Refuses a file that a volume must not come to depend on."""
        if not text_of(self.secret):
            raise VolumeError(f"the key file {self.path} is empty")
        if error := self._sync_error:
            raise VolumeError(f"cannot sync the key file {self.path} to its disk: {error.strerror}")
        return self.secret

    def _sync(self, descriptor: int) -> None:
        try:
            sync_descriptor(descriptor)
            sync_names(self.path)
        except OSError as error:
            # A key on a failing disk must still unlock.
            self._sync_error = error


def refuse_for_local_data(key_file: KeyFile | None) -> None:
    if key_file:
        raise VolumeError(
            "--key-file is only for data in s3://; to encrypt local data, put LUKS below the volume"
        )
