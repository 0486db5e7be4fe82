"""A command stands in for the server of a stopped volume, with an agent and a sender of its own."""

import asyncio
from collections.abc import Callable, Coroutine
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, TypeVar

from ftl.core.errors import VolumeError
from ftl.core.open_options import OpenOptions
from ftl.core.runtime import ThreadRuntime
from ftl.devices.s3.key_file import KeyFile
from ftl.devices.s3.settings import Location, S3Settings
from ftl.volume.directory import VolumeDirectory
from ftl.volume.opening import OpenVolume
from nbdseq.backup.agent import Agent, finished

T = TypeVar("T")


def with_agent(
    path: Path, key_file: KeyFile | None, work: Callable[[Agent], Coroutine[Any, None, T]]
) -> T:
    """The volume is only read, so this works on a card that takes no more writes."""

    async def attend(volume: OpenVolume) -> T:
        runtime = volume.engine.runtime
        assert isinstance(runtime, ThreadRuntime)
        loop, agent = asyncio.get_running_loop(), Agent(volume, in_command=True)
        loop.add_reader(runtime.fileno(), runtime.poll)
        agent.start()
        try:
            return await finished(runtime.spawn(work(agent)))
        finally:
            await agent.stop()
            loop.remove_reader(runtime.fileno())

    with closing(_open(path, key_file)) as volume:
        return asyncio.run(attend(volume))


def _open(path: Path, key_file: KeyFile | None) -> OpenVolume:
    """The key file may be the volume's, or only the backup's."""
    options = OpenOptions(read_only=True, idle_cleaning=False)
    if key_file and Location.parse(VolumeDirectory(path).read_manifest().data):
        try:
            return OpenVolume(path, ThreadRuntime(), options, S3Settings(key_file=key_file))
        except VolumeError as error:
            with suppress(VolumeError):
                return OpenVolume(path, ThreadRuntime(), options)
            raise error
    return OpenVolume(path, ThreadRuntime(), options)
