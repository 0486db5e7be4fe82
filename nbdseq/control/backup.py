"""What `backup` asks of a server. For a stopped volume, the command has an agent of its own."""

from contextlib import suppress
from typing import Any

from ftl.core.errors import VolumeError
from nbdseq.backup.agent import Agent
from nbdseq.backup.settings import Settings
from nbdseq.control.job import InterruptedJobError, Job, Operation


async def _set(job: Job, settings: dict[str, Any] | None) -> None:
    agent = _agent(job)
    try:
        await job.unless_interrupted(agent.change(Settings.of(settings) if settings else None))
    except InterruptedJobError:
        agent.give_up()
        raise


async def _now(job: Job) -> dict[str, Any]:
    def progress(done: int, total: int) -> None:
        # The point is made whether or not anyone still waits for it.
        with suppress(InterruptedJobError):
            job.report(done, total)

    return await job.unless_interrupted(_agent(job).back_up(progress))


def _agent(job: Job) -> Agent:
    if not (agent := Agent.of(job.volume)):
        raise VolumeError("the volume's server has ended")
    return agent


SET_BACKUP = Operation("backup set", _set, writes=False, queue="backup settings")
BACK_UP = Operation("backup now", _now, writes=False, queue="backup")
