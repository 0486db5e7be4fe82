"""Reads many pieces from the page cache with one system call, which does not hold the GIL.

The call is Linux's `io_submit`. Without `O_DIRECT` it has finished its reads when it returns.
Containers allow it, which few do for `io_uring`.
"""

import ctypes
import os
import sys
import threading
from typing import NamedTuple

import numpy as np

from ftl.core.arrays import Numbers

MOST_PIECES = 512


class _Calls(NamedTuple):
    setup: int
    destroy: int
    submit: int
    get_events: int


#: The C library has no names for them. A 32-bit Python has other numbers, and goes without.
_CALLS_BY_MACHINE = {"x86_64": _Calls(206, 207, 209, 208), "aarch64": _Calls(0, 1, 2, 4)}
_CALLS = _CALLS_BY_MACHINE.get(os.uname().machine) if sys.maxsize >> 32 else None
#: The kernel's `iocb` and `io_event`. An operation of 0 is a read.
_REQUEST = np.dtype(
    {
        "names": ["flags", "descriptor", "address", "length", "offset"],
        "formats": ["i4", "i4", "i8", "i8", "i8"],
        "offsets": [12, 20, 24, 32, 40],
        "itemsize": 64,
    }
)
_EVENT = np.dtype({"names": ["result"], "formats": ["i8"], "offsets": [16], "itemsize": 32})
_syscall, _short_syscall = ctypes.CDLL(None).syscall, ctypes.PyDLL(None).syscall
for _call in (_syscall, _short_syscall):
    _call.argtypes, _call.restype = [ctypes.c_long] * 6, ctypes.c_long


class Gatherer:
    def __init__(self, descriptor: int) -> None:
        self._lock = threading.Lock()
        self._context = ctypes.c_long()
        self._requests = np.zeros(MOST_PIECES, _REQUEST)
        self._requests["flags"] = getattr(os, "RWF_NOWAIT", 0)
        self._requests["descriptor"] = descriptor
        self._pointers = self._requests.ctypes.data + np.arange(MOST_PIECES) * _REQUEST.itemsize
        self._events = np.zeros(MOST_PIECES, _EVENT)
        self._pointers_at, self._events_at = self._pointers.ctypes.data, self._events.ctypes.data

    def set_up(self) -> bool:
        """Whether the kernel provides the call. A refusal may pass, as its limit is shared."""
        if _CALLS and not self._context and self._lock.acquire(blocking=False):
            _short_syscall(_CALLS.setup, MOST_PIECES, ctypes.addressof(self._context), 0, 0, 0)
            self._lock.release()
        return bool(self._context)

    def try_read(
        self, offsets: Numbers, lengths: Numbers, buffer: memoryview, starts: Numbers
    ) -> bool | None:
        """Whether all pieces were read without waiting. None if it cannot try now."""
        count = len(offsets)
        if starts.min() < 0 or lengths.min() < 0 or (starts + lengths).max() > len(buffer):
            raise ValueError("a piece lies outside its buffer")
        if not (_CALLS and count <= MOST_PIECES and self._lock.acquire(blocking=False)):
            return None
        try:
            requests, context = self._requests[:count], self._context.value
            requests["address"] = starts + ctypes.addressof(ctypes.c_char.from_buffer(buffer))
            requests["length"], requests["offset"] = lengths, offsets
            taken = _syscall(_CALLS.submit, context, count, self._pointers_at, 0, 0)
            if taken <= 0:
                return None
            ended = _short_syscall(_CALLS.get_events, context, taken, taken, self._events_at, 0)
            if ended != taken:
                # No read may outlast its buffer.
                self.close()
            return bool(ended == count and self._events["result"][:count].sum() == lengths.sum())
        finally:
            self._lock.release()

    def close(self) -> None:
        if _CALLS and self._context:
            _syscall(_CALLS.destroy, self._context.value, 0, 0, 0, 0)
            self._context.value = 0
