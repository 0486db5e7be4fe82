"""The conversation about one operation.

The command sends `REQUEST` and a line of JSON with `operation` and `arguments`. The server answers
with `ACCEPTED` and lines of JSON: any number with `progress`, then one with `result` or `error`.
After one with `question`, the command sends a line for each answer, and then `null`. When it
closes its sending side, the operation is interrupted.

After a `snapshot_request` instead, the server speaks NBD, and exports that snapshot alone. After an
`overlay_request` it does so too, but takes writes, which last only as long as the connection.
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


def snapshot_request(name: str) -> bytes:
    return f"POST /snapshot/{name} HTTP/1.0\r\n\r\n".encode()


def requested_snapshot(head: bytes) -> str | None:
    found = re.fullmatch(rb"POST /snapshot/([!-~]+) HTTP/1\.0\r\n\r\n", head)
    return found[1].decode() if found else None


def overlay_request(name: str | None) -> bytes:
    """Over a snapshot, or else over a volume that is served read-only."""
    return f"POST /overlay/{name or ''} HTTP/1.0\r\n\r\n".encode()


def requested_overlay(head: bytes) -> str | None:
    """Empty for the volume itself."""
    found = re.fullmatch(rb"POST /overlay/([!-~]*) HTTP/1\.0\r\n\r\n", head)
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
