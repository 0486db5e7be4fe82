"""One opening of a volume by a Python program: whose turn it is, and how it ends.

Each method is whole only if no signal handler runs inside it. The one exception is Ctrl-C in
`call`: the engine never catches `KeyboardInterrupt`, so it is seen here.
"""

import errno
import os
import threading
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from ftl.core.errors import DamageError, VolumeError
from ftl.core.machine import require_64_bits
from ftl.core.open_options import OpenOptions
from ftl.core.runtime import Future, InlineRuntime
from ftl.devices.s3.key_file import KeyFile
from ftl.devices.s3.settings import S3Settings
from ftl.engine.base import TICK_SECONDS, Engine
from ftl.volume.create_options import CreateOptions
from ftl.volume.creation import create_volume
from ftl.volume.forks import Claim
from ftl.volume.opening import OpenVolume
from ftl.volume.shortage import shortage_explained

T = TypeVar("T")

#: An interrupted call may run on for this long, which spares most from being cut off midway.
_GRACE_SECONDS = 0.5


class _Stopped(BaseException):
    """Not an `Exception`, so that the engine does not take it for a failure."""


class _StoppableRuntime(InlineRuntime):
    stopped = False
    _deadline: float | None = None

    def step(self) -> bool:
        if self.stopped:
            if self._deadline is None:
                self._deadline = self.now() + _GRACE_SECONDS
            if self.now() > self._deadline:
                raise _Stopped
        return super().step()


class Session:
    def __init__(self) -> None:
        require_64_bits()
        self.size_bytes = 0
        #: Set `stopped` on it to end the present call soon, and refuse all others.
        self.runtime = _StoppableRuntime()
        self._opened: OpenVolume | None = None
        self._claim: Claim | None = None
        self._process = os.getpid()
        self._lock = threading.RLock()
        self._busy = False
        self._tick_at = 0.0

    def create(
        self, path: Path, settings: CreateOptions, data: str | None, key_file: KeyFile | None
    ) -> None:
        with self._lock, shortage_explained():
            if self.runtime.stopped:
                return
            claim = Claim(self, path, data)
            try:
                create_volume(path, settings, data, key_file=key_file)
            finally:
                claim.release()

    def open(self, path: Path, key_file: KeyFile | None, *, read_only: bool) -> None:
        with self._lock:
            if self.runtime.stopped:
                return
            self._claim = claim = Claim(self, path, None)
            try:
                self._opened = _open(path, self.runtime, key_file, read_only)
                self.size_bytes = self._opened.engine.size_bytes
                claim.settle()
            except BaseException:
                self.abandon()
                raise

    def call(self, begin: Callable[[Engine], Future[T]] | None) -> T | None:
        """Without `begin`, only makes sure that the volume is open."""
        if self._is_inherited():
            raise OSError(errno.EBADF, "the volume belongs to the process that opened it")
        with self._lock:
            self._refuse_reentry()
            runtime = self.runtime
            if self._opened is None or runtime.stopped:
                raise _closed()
            if begin is None:
                return None
            engine = self._opened.engine
            try:
                self._busy = True
                if runtime.now() >= self._tick_at:
                    self._tick_at = runtime.now() + TICK_SECONDS
                    engine.tick()
                    runtime.poll()
                outcome = begin(engine)
                runtime.poll()
            except BaseException as error:
                # The engine may be halfway through a change, which must not be saved.
                runtime.stopped = True
                if isinstance(error, _Stopped):
                    raise _closed() from None
                raise
            finally:
                self._busy = False
            return runtime.wait(outcome)

    def close(self) -> None:
        if self._is_inherited():
            return
        with self._lock:
            self._refuse_reentry()
            try:
                if self._opened and not self.runtime.stopped:
                    self._busy = True
                    self._opened.close()
            except _Stopped:
                raise _closed() from None
            finally:
                self._busy = False
                self.abandon()

    def abandon(self) -> None:
        """Release everything and save nothing, as a kill would."""
        if self._is_inherited():
            return
        with self._lock:
            self.runtime.stopped = True
            if self._busy:
                # This thread is inside a call, whose caller will come here again.
                return
            opened, self._opened = self._opened, None
            try:
                if opened:
                    opened.abandon()
            finally:
                if self._claim:
                    self._claim.release()

    def _is_inherited(self) -> bool:
        """Asked before taking the lock, which a thread that the fork left behind may hold."""
        return os.getpid() != self._process

    def _refuse_reentry(self) -> None:
        if self._busy:
            raise OSError(errno.EDEADLK, "the volume was called from inside one of its own calls")


def _open(
    path: Path, runtime: InlineRuntime, key_file: KeyFile | None, read_only: bool
) -> OpenVolume:
    options = OpenOptions(read_only=read_only, idle_cleaning=False)
    try:
        with shortage_explained():
            return OpenVolume(path, runtime, options, S3Settings(key_file=key_file))
    except DamageError as error:
        raise DamageError(f"{error}; run nbdseq recover, or restore the volume") from error
    except OSError as error:
        raise VolumeError(f"cannot open the volume {path}: {error}") from error


def _closed() -> OSError:
    return OSError(errno.EBADF, "the volume is closed")
