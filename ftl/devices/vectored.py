"""Many pieces of a file from the page cache in a few system calls, through `io_submit`.

Without `O_DIRECT` the kernel has done each read by the time that it returns. Unlike io_uring, these
calls pass Docker's filter.
"""

import ctypes
import os
import threading

import numpy as np

from ftl.core.arrays import Numbers
from ftl.core.buffers import address_of

#: By machine: `io_setup`, `io_destroy`, `io_getevents` and `io_submit`. libc has none of them.
_CALLS = {"x86_64": (206, 207, 208, 209), "aarch64": (0, 1, 4, 2)}
#: Fewer are as quick one by one.
_LEAST_PIECES, _MOST_PIECES = 24, 512
#: Each cold piece sends a request to the disk, whose queue may be full. So a group is only so many
#: times as long as what has proved to be warm.
_GROWTH = 8
#: Little-endian `struct iocb` and `struct io_event`, in words. A zero asks for a plain read.
_FLAGS, _DESCRIPTOR, _BUFFER, _LENGTH, _OFFSET, _REQUEST_WORDS = 1, 2, 3, 4, 5, 8
_RESULT, _EVENT_WORDS = 2, 4
_syscall = ctypes.CDLL(None).syscall
_syscall.argtypes, _syscall.restype = [ctypes.c_long] * 6, ctypes.c_long


class VectoredReader:
    def __init__(self, descriptor: int) -> None:
        self._calls = _CALLS.get(os.uname().machine)
        self._descriptor, self._context = descriptor, ctypes.c_long()
        self._lock = threading.Lock()

    def try_read(
        self, offsets: Numbers, lengths: Numbers, buffer: memoryview, starts: Numbers
    ) -> bool | None:
        """As `Source.try_read_each`. None leaves it to the caller, who may learn why."""
        if not _LEAST_PIECES <= len(offsets) <= _MOST_PIECES:
            return None
        if buffer.readonly or starts.min() < 0 or (starts + lengths).max() > len(buffer):
            raise ValueError("a piece lies outside the buffer")
        with self._lock:
            if not self._calls:
                return None
            set_up, _, reap, submit = self._calls
            if not self._context and not self._open(set_up):
                return None
            requests = self._requests
            requests[: len(offsets), _BUFFER] = address_of(buffer) + starts
            requests[: len(offsets), _LENGTH] = lengths
            requests[: len(offsets), _OFFSET] = offsets
            return self._run(submit, reap, np.cumsum(lengths))

    def close(self) -> None:
        with self._lock:
            self._give_up()

    def _open(self, set_up: int) -> bool:
        if _syscall(set_up, _MOST_PIECES, ctypes.addressof(self._context), 0, 0, 0):
            # The machine may be out of contexts or memory for now. Another try costs one call.
            return False
        self._requests = requests = np.zeros((_MOST_PIECES, _REQUEST_WORDS), np.int64)
        requests[:, _FLAGS], requests[:, _DESCRIPTOR] = os.RWF_NOWAIT << 32, self._descriptor << 32
        self._pointers = requests.ctypes.data + requests.strides[0] * np.arange(_MOST_PIECES)
        self._events = np.zeros((_MOST_PIECES, _EVENT_WORDS), np.int64)
        self._addresses = self._pointers.ctypes.data, self._events.ctypes.data
        return True

    def _run(self, submit: int, reap: int, ends: Numbers) -> bool | None:
        context, (pointers, events) = self._context.value, self._addresses
        done = done_bytes = 0
        while done < len(ends):
            count = min(max(2, done * _GROWTH), len(ends) - done)
            if (taken := _syscall(submit, context, count, pointers + 8 * done, 0, 0)) <= 0:
                return None
            if _syscall(reap, context, taken, taken, events, 0) != taken:
                # That waits for the rest, which could else pass for a later read's.
                self._give_up()
                return None
            done += taken
            # None can be longer than was asked for, and an error is negative.
            done_bytes += int(self._events[:taken, _RESULT].sum())
            if done_bytes != ends.item(done - 1):
                return False
        return True

    def _give_up(self) -> None:
        if self._calls and self._context:
            _syscall(self._calls[1], self._context.value, 0, 0, 0, 0)
        self._calls = None
