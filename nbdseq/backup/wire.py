"""What passes between a sender and its server: requests, each followed by its answer.

A message is two lengths, a JSON object, and a payload of arrays. A request names its `action`.
An answer with `refusal` is an error.
"""

import json
import struct
from typing import Any

import numpy as np

from ftl.core.arrays import Entries, Numbers

#: An upgrade can give a running server a later sender, which must refuse what it does not know.
VERSION = 1
#: On the socket of the server's commands.
REQUEST = b"POST /backup HTTP/1.0\r\n\r\n"
ACCEPTED = b"HTTP/1.0 200 OK\r\n\r\n"
LENGTHS = struct.Struct("<II")

#: In place of a codec's number: the block is damaged or unreadable, or has to be taken again.
LOST, GONE = 254, 255

Fields = dict[str, Any]
Message = tuple[Fields, bytes]


def encode_head(fields: Fields, payload: bytes) -> bytes:
    text = json.dumps(fields).encode()
    return LENGTHS.pack(len(text), len(payload)) + text


def pack(*columns: Numbers | Entries) -> bytes:
    """Of one length, and with no number above 32 bits."""
    return np.array(columns, "<u4").tobytes()


def unpack(payload: bytes, columns: int, rows: int = -1) -> Entries:
    return np.frombuffer(payload, "<u4", max(-1, columns * rows)).reshape(columns, -1)
