"""Requests and replies.

A request is checked once, by `Terms.refusal`; the layers below trust what passes. Replies are lists
of buffers, so that data is never copied into a message. Their layouts are public because the
server's request loop uses them directly, to save a call for each request.
"""

import errno
import struct
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from nbdseq.protocol import constants as nbd
from nbdseq.protocol.constants import Error

Buffer = bytes | bytearray | memoryview
#: Ascending (start, end) positions in a read's data that need not be spelled out.
Holes = Sequence[tuple[int, int]]
#: The length and flags of consecutive extents, in one metadata context.
States = Iterable[tuple[int, int]]

#: Magic, flags, command, cookie, offset, length.
REQUEST = struct.Struct(">IHHQQI")
#: Magic, error, cookie.
SIMPLE_REPLY = struct.Struct(">IIQ")
#: Magic, flags, type, cookie, payload length; then the offset of the data that follows.
DATA_CHUNK = struct.Struct(">IHHQIQ")
DATA_CHUNK_OFFSET_BYTES = 8
_CHUNK = struct.Struct(">IHHQI")

#: A refused write's payload is skipped to stay in step. Beyond this, the client is dropped.
MAX_SKIPPED_BYTES = 2 * nbd.MAX_PAYLOAD_BYTES
MAX_EXTENTS = 1 << 16

_ALLOWED_FLAGS = {
    nbd.CMD_READ: nbd.CMD_FLAG_FUA | nbd.CMD_FLAG_DF,
    nbd.CMD_WRITE: nbd.CMD_FLAG_FUA,
    nbd.CMD_FLUSH: nbd.CMD_FLAG_FUA,
    nbd.CMD_TRIM: nbd.CMD_FLAG_FUA,
    nbd.CMD_CACHE: nbd.CMD_FLAG_FUA,
    nbd.CMD_WRITE_ZEROES: nbd.CMD_FLAG_FUA | nbd.CMD_FLAG_NO_HOLE | nbd.CMD_FLAG_FAST_ZERO,
    nbd.CMD_BLOCK_STATUS: nbd.CMD_FLAG_FUA | nbd.CMD_FLAG_REQ_ONE,
}
CHANGING_COMMANDS = frozenset({nbd.CMD_WRITE, nbd.CMD_TRIM, nbd.CMD_WRITE_ZEROES})
#: Up to here, asking the map for holes would cost more than it saves.
SMALL_READ_BYTES = 64 * 1024
_is_zero = bytes(SMALL_READ_BYTES).startswith


@dataclass(slots=True)
class Terms:
    """What the handshake settled."""

    #: This alone may change, and only upwards.
    size_bytes: int
    read_only: bool = False
    structured: bool = False
    #: Whether `base:allocation` is selected.
    allocation: bool = False
    #: The names of the dirty bitmaps that are.
    bitmaps: tuple[bytes, ...] = ()

    @property
    def transmission_flags(self) -> int:
        flags = nbd.FLAG_HAS_FLAGS | nbd.FLAG_SEND_FLUSH | nbd.FLAG_SEND_FUA
        flags |= nbd.FLAG_CAN_MULTI_CONN | nbd.FLAG_SEND_CACHE
        if self.read_only:
            flags |= nbd.FLAG_READ_ONLY
        else:
            flags |= nbd.FLAG_SEND_TRIM | nbd.FLAG_SEND_WRITE_ZEROES | nbd.FLAG_SEND_FAST_ZERO
        if self.structured:
            flags |= nbd.FLAG_SEND_DF
        return flags

    def refusal(self, flags: int, command: int, offset: int, length: int) -> Error | None:
        """The error that a request other than DISC has earned, or None if it is valid."""
        allowed = _ALLOWED_FLAGS.get(command)
        if allowed is None or flags & ~allowed:
            return Error.EINVAL
        if command == nbd.CMD_FLUSH:
            return Error.EINVAL if offset or length else None
        if self.read_only and command in CHANGING_COMMANDS:
            return Error.EPERM
        if flags & nbd.CMD_FLAG_DF and not self.structured:
            return Error.EINVAL
        if not length or (
            command == nbd.CMD_BLOCK_STATUS and not (self.allocation or self.bitmaps)
        ):
            return Error.EINVAL
        if offset + length > self.size_bytes:
            stores = command in (nbd.CMD_WRITE, nbd.CMD_WRITE_ZEROES)
            return Error.ENOSPC if stores else Error.EINVAL
        if length > nbd.MAX_PAYLOAD_BYTES and command in (nbd.CMD_READ, nbd.CMD_WRITE):
            overflows = command == nbd.CMD_READ and self.structured
            return Error.EOVERFLOW if overflows else Error.EINVAL
        return None

    def error_reply(self, command: int, cookie: int, error: Error) -> bytes:
        if self.structured and command in (nbd.CMD_READ, nbd.CMD_BLOCK_STATUS):
            return _chunk(nbd.REPLY_TYPE_ERROR, cookie, struct.pack(">IH", error, 0))
        return SIMPLE_REPLY.pack(nbd.SIMPLE_REPLY_MAGIC, error, cookie)

    def read_reply(
        self, cookie: int, offset: int, data: Buffer, holes: Holes | None = None
    ) -> Sequence[Buffer]:
        """Without `holes`, up to `SMALL_READ_BYTES` that are all zero are sent as a hole."""
        if not self.structured:
            return SIMPLE_REPLY.pack(nbd.SIMPLE_REPLY_MAGIC, 0, cookie), data
        if holes is None and _is_zero(data):
            return (hole_chunk(cookie, offset, len(data)),)
        if holes:
            return _chunks_around(holes, cookie, offset, memoryview(data))
        header = DATA_CHUNK.pack(
            nbd.STRUCTURED_REPLY_MAGIC,
            nbd.REPLY_FLAG_DONE,
            nbd.REPLY_TYPE_OFFSET_DATA,
            cookie,
            DATA_CHUNK_OFFSET_BYTES + len(data),
            offset,
        )
        return header, data


def _chunks_around(holes: Holes, cookie: int, offset: int, data: memoryview) -> list[Buffer]:
    reply: list[Buffer] = []
    position = 0
    for start, end in (*holes, (len(data), len(data))):
        if position < start:
            header = DATA_CHUNK.pack(
                nbd.STRUCTURED_REPLY_MAGIC,
                nbd.REPLY_FLAG_DONE if start == len(data) else 0,
                nbd.REPLY_TYPE_OFFSET_DATA,
                cookie,
                DATA_CHUNK_OFFSET_BYTES + start - position,
                offset + position,
            )
            reply += header, data[position:start]
        if start < end:
            reply.append(hole_chunk(cookie, offset + start, end - start, end == len(data)))
        position = end
    return reply


def success_reply(cookie: int) -> bytes:
    return SIMPLE_REPLY.pack(nbd.SIMPLE_REPLY_MAGIC, 0, cookie)


def hole_chunk(cookie: int, offset: int, length: int, done: bool = True) -> bytes:
    return _chunk(nbd.REPLY_TYPE_OFFSET_HOLE, cookie, struct.pack(">QI", offset, length), done)


def block_status_reply(cookie: int, flags: int, contexts: Mapping[int, States]) -> bytes:
    """A chunk for each context's id, with its states or as many of the first as may be sent."""
    most = 1 if flags & nbd.CMD_FLAG_REQ_ONE else MAX_EXTENTS
    chunks = []
    for count, (context_id, states) in enumerate(contexts.items(), 1):
        numbers: list[int] = []
        for length, state in states:
            if numbers and numbers[-1] == state:
                numbers[-2] += length
            elif len(numbers) < 2 * most:
                numbers += length, state
            else:
                break
        payload = struct.pack(f">I{len(numbers)}I", context_id, *numbers)
        chunks.append(_chunk(nbd.REPLY_TYPE_BLOCK_STATUS, cookie, payload, count == len(contexts)))
    return b"".join(chunks)


def wire_error(error: Exception) -> Error:
    """What a client is told of a storage failure.

    EROFS from a volume that has failed is EIO as well: EPERM would blame the client, for writing
    to an export that was offered as writable.
    """
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return Error.ENOSPC
    return Error.EIO


def _chunk(reply_type: int, cookie: int, payload: bytes, done: bool = True) -> bytes:
    flags = nbd.REPLY_FLAG_DONE if done else 0
    header = _CHUNK.pack(nbd.STRUCTURED_REPLY_MAGIC, flags, reply_type, cookie, len(payload))
    return header + payload
