"""What a server secures before it lets clients in, because it may not get it later.

Idle connections can use up descriptors, a limit on tasks can refuse a thread, and an upgrade can
replace or remove every installed file. When memory is short, Linux drops code to make room for the
very writes that wait for it. None of that may reach a client that is attached.
"""

import ctypes
import importlib
import linecache
import logging
import os
import re
import resource
import sys
from contextlib import suppress
from typing import NamedTuple

from ftl.core.errors import VolumeError
from ftl.core.machine import memory_bytes, share_of_memory
from ftl.core.runtime import Lane, Runtime
from ftl.core.units import GIB, MIB
from nbdseq import heap
from nbdseq.monitor.http import MAX_CONNECTIONS
from nbdseq.server import Limits

log = logging.getLogger(__name__)

#: What libraries import on first use. tests/system/test_provisions.py finds any that is missing.
_LAZY_MODULES = (
    "numpy.rec",
    # For host names, HTTP and escaped text.
    "encodings.ascii",
    "encodings.idna",
    "encodings.latin_1",
    "encodings.unicode_escape",
    # For tracebacks and warnings, depending on Python's version.
    "ast",
    "tokenize",
    "tracemalloc",
    "unicodedata",
)
#: For files that are open for a moment, and for connections on their way to being refused.
_RESERVED_DESCRIPTORS = 24
_MLOCK_ONFAULT = 1
#: Loaded with others, and of no use to a request for local storage. Together they have 6 MiB.
_IDLE_LIBRARIES = re.compile(rb"lib(crypto|ssl|.*openblas|gfortran|quadmath)[^/]*$")
#: libc's table of characters, which is no code but is used as often.
_LOCALE = re.compile(rb"/(LC_CTYPE|locale-archive)$")


class Places(NamedTuple):
    """How many connections each listener may hold."""

    nbd: int
    http: int


def load_code() -> None:
    """After this, and once the volume is open, nothing is read from the installation."""
    for name in _LAZY_MODULES:
        importlib.import_module(name)
    # Tracebacks keep their files and line numbers, but quote no source: it may be another version.
    linecache.clearcache()
    linecache.updatecache = lambda filename, module_globals=None: []
    _hold_authorities()


def allow_locking() -> None:
    """While the process has the privilege. The limit counts all of a library, used or not."""
    ceiling = resource.getrlimit(resource.RLIMIT_MEMLOCK)[1]
    for limit in resource.RLIM_INFINITY, ceiling:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_MEMLOCK, (limit, limit))
            return


def lock_code() -> None:
    """Each page of the programs and libraries stays from its first use, as far as limits allow."""
    with suppress(OSError, AttributeError):
        lock = ctypes.CDLL(None).mlock2
        lock.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_uint]
        with open("/proc/self/maps", "rb") as maps:
            mappings = [line.split() for line in maps]
        # By device and inode. Memory that no file backs has inode 0.
        code = {(each[3], each[4]) for each in mappings if b"x" in each[1] and int(each[4])}
        for span, _, _, device, inode, *name in mappings:
            path = b" ".join(name)
            is_code = (device, inode) in code and not _IDLE_LIBRARIES.search(path)
            if is_code or _LOCALE.search(path):
                start, end = (int(address, 16) for address in span.split(b"-"))
                lock(start, end - start, _MLOCK_ONFAULT)


def limits(connections: int) -> Limits:
    """Requests that wait for a slow card take memory, and gain nothing by waiting here."""
    usual = Limits()
    return Limits(
        connections=connections,
        connection_bytes=share_of_memory(128, 4 * MIB, usual.connection_bytes),
        total_bytes=share_of_memory(16, 64 * MIB, usual.total_bytes),
    )


def start_threads(runtime: Runtime, *, remote: bool, cached: bool) -> None:
    """A lane starts its threads with its first job."""
    needed = {Lane.REMOTE_READ: remote, Lane.CACHE_READ: cached, Lane.CACHE_WRITE: cached}
    try:
        for lane in Lane:
            if needed.get(lane, True):
                runtime.run(lane, lambda: None)
    except RuntimeError:
        raise VolumeError(
            "cannot start the server's threads; raise the limit on tasks or on address space"
        ) from None


def keep_segment_buffers() -> None:
    """glibc would give each back to the kernel, and faulting it in again costs more than a GET."""
    heap.map_buffers_from(8 * MIB)


def share_one_heap() -> None:
    """glibc gives threads heaps of their own, and each keeps the most that it has ever held."""
    if memory_bytes() <= GIB:
        heap.share_among_threads()


def share_descriptors(storage_connections: int) -> Places:
    """Divide what is left after the reserve between NBD and the two HTTP listeners."""
    wanted = Places(Limits().connections, MAX_CONNECTIONS)
    for_clients = wanted.nbd + 2 * wanted.http
    kept = _open_descriptors() + _RESERVED_DESCRIPTORS + storage_connections
    needed = kept + for_clients
    limit, ceiling = resource.getrlimit(resource.RLIMIT_NOFILE)
    if limit < needed:
        limit = min(needed, ceiling)
        resource.setrlimit(resource.RLIMIT_NOFILE, (limit, ceiling))
    if limit >= needed:
        return wanted
    # NBD comes first: a status page is served well enough by a few.
    http = max(1, (limit - kept) // 8)
    places = Places(min(wanted.nbd, max(1, limit - kept - 2 * http)), http)
    log.warning(
        "the limit of %d open files leaves room for %d NBD connections; raise it to %d",
        limit,
        places.nbd,
        needed,
    )
    return places


def _open_descriptors() -> int:
    try:
        return len(os.listdir("/proc/self/fd"))
    except FileNotFoundError:
        # Without /proc: new descriptors take the lowest free number.
        with open(os.devnull, "rb") as probe:
            return probe.fileno()


def _hold_authorities() -> None:
    """botocore reads its bundled certificate authorities anew for each HTTPS connection."""
    if session := sys.modules.get("botocore.httpsession"):
        with suppress(OSError):
            by_descriptor = f"/proc/self/fd/{os.open(session.where(), os.O_RDONLY)}"
            if os.path.exists(by_descriptor):
                vars(session)["where"] = lambda: by_descriptor
