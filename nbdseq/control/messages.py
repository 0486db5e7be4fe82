"""The conversation about one operation.

The command sends `REQUEST` and a line of JSON with `operation` and `arguments`. The server answers
with `ACCEPTED` and lines of JSON: any number with `progress`, then one with `result` or `error`.
After one with `question`, the command sends a line for each answer, and then `null`. When it
closes its sending side, the operation is interrupted.

After an `unchanging_request` instead, the server speaks NBD, and exports that alone, read-only.
"""

import json
import re
from typing import Any

from ftl.core.errors import DamageError, VolumeError
from nbdseq.control.job import InterruptedJobError

REQUEST = b"POST /operation HTTP/1.0\r\n\r\n"
ACCEPTED = b"HTTP/1.0 200 OK\r\n\r\n"
#: The most specific first.
_KINDS = {"interrupted": InterruptedJobError, "damage": DamageError, "volume": VolumeError}


def unchanging_request(snapshot: str | None) -> bytes:
    """For a snapshot, or else for a volume that is served read-only."""
    path = f"snapshot/{snapshot}" if snapshot else "overlay/"
    return f"POST /{path} HTTP/1.0\r\n\r\n".encode()


def requested_unchanging(head: bytes) -> str | None:
    """The snapshot's name, which is empty for the volume itself."""
    found = re.fullmatch(rb"POST /(?:snapshot|overlay)/([!-~]*) HTTP/1\.0\r\n\r\n", head)
    return found[1].decode() if found else None


def encode(**fields: Any) -> bytes:
    return json.dumps(fields).encode() + b"\n"


def encode_error(error: VolumeError | OSError) -> bytes:
    if isinstance(error, OSError):
        path = error.filename and str(error.filename)
        return encode(error=error.strerror or str(error), kind="os", errno=error.errno, path=path)
    kind = next(name for name, kind in _KINDS.items() if isinstance(error, kind))
    return encode(error=str(error), kind=kind)


def decode_error(message: dict[str, Any]) -> VolumeError | OSError:
    if message["kind"] == "os":
        return OSError(message["errno"], message["error"], message["path"])
    return _KINDS.get(message["kind"], VolumeError)(message["error"])
