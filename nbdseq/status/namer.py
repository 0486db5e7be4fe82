"""Names a served volume's damaged files in a process of its own, so that the server stays small
and quick. The server sends the question as a line of JSON, and the answer ends with the socket."""

import asyncio
import json
import os
import socket
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Any

from nbdseq.backup.child import Child
from nbdseq.monitor import channel
from nbdseq.status.findings import Ranges

_SECONDS, _NICENESS = 600, 10


async def ask(volume: str, ranges: Ranges) -> dict[str, Any]:
    """The fields of a `Naming`."""
    try:
        child = Child(None, __name__)
    except OSError as error:
        return {"reason": f"the search for names cannot start: {error.strerror}"}
    reader, writer = await asyncio.open_connection(sock=child.socket)
    try:
        async with asyncio.timeout(2 * _SECONDS):
            writer.write(json.dumps([volume, ranges]).encode() + b"\n")
            return dict(json.loads(await reader.read()))
    except (OSError, ValueError):
        return {"reason": "the search for names has ended without an answer"}
    finally:
        writer.transport.abort()
        child.end()


def main() -> None:
    from nbdseq.files import name_files

    os.nice(_NICENESS)
    with socket.socket(fileno=int(sys.argv[-1])) as server, server.makefile("rb") as question:
        volume, ranges = json.loads(question.readline())
        # Without a server the search would lock the volume, and keep the next one out.
        if channel.server_pid(Path(volume)):
            naming = name_files(Path(volume), map(tuple, ranges), seconds=_SECONDS)
            server.sendall(json.dumps(asdict(naming)).encode())


if __name__ == "__main__":
    main()
