import asyncio

from nbdseq.cli import heartbeat


def test_it_dozes_only_without_work_and_ticks_before_new_work(monkeypatch):
    for name, seconds in ("TICK", 0.001), ("CALM", 0.01), ("DOZE", 999):
        monkeypatch.setattr(heartbeat, f"{name}_SECONDS", seconds)
    ticks, waiting, going = [], [True], [True]

    async def scenario():
        dozed = asyncio.Event()
        beat = heartbeat.Heartbeat(
            lambda: ticks.append(1), lambda: None if waiting else 0, dozed.set
        )
        running = asyncio.create_task(beat.run(lambda: bool(going)))
        while len(ticks) < 50:
            await asyncio.sleep(0.001)
        assert not dozed.is_set()
        waiting.clear()
        for _ in range(2):
            await dozed.wait()
            dozed.clear()
            ticks.clear()
            await asyncio.sleep(0.03)
            assert not ticks
            beat.rouse()
            assert ticks == [1]
        await dozed.wait()
        going.clear()
        beat.wake()
        await running

    asyncio.run(asyncio.wait_for(scenario(), 60))
