"""The volume directory's disk fills up."""

import errno
from contextlib import closing
from random import Random

import pytest

from ftl.core.open_options import OpenOptions
from ftl.core.runtime import InlineRuntime
from ftl.core.units import MIB
from ftl.volume.opening import OpenVolume
from ftl.volume.snapshots import log_of
from tests.nbdseq.cli.running import succeeds
from tests.rigs.disks import filled_up, small_disk
from tests.rigs.needs import need_root

DATA = Random(0).randbytes(4 * MIB)


@pytest.mark.parametrize("has_the_data", [False, True])
def test_scheduled_snapshots_go_only_if_that_can_make_room(tmp_path, has_the_data):
    need_root()
    with small_disk(tmp_path, 128 * MIB, "tmpfs") as disk:
        data_path = (disk if has_the_data else tmp_path) / "data"
        succeeds("create", disk / "v", "--size", "32M", "--data", data_path)
        with closing(OpenVolume(disk / "v", runtime := InlineRuntime(), OpenOptions())) as volume:
            engine, snapshots = volume.engine, log_of(volume.engine).snapshots
            for number in range(2):
                runtime.wait(engine.write(0, DATA))
                runtime.wait(runtime.spawn(snapshots.create(f"_auto-{number}", scheduled=True)))
            commits = volume.translating.commits
            with filled_up(disk):
                # The map's file grows into its reserve.
                while not engine.is_short:
                    runtime.wait(engine.write(0, DATA[:4096]))
                    taking = snapshots.create(f"_auto-later{commits.number}", scheduled=True)
                    runtime.wait(runtime.spawn(taking))
                    runtime.wait(runtime.spawn(commits.commit()))
                names = snapshots.all()
                if has_the_data:
                    runtime.wait(engine.write(0, DATA[:4096]))
                    assert snapshots.dropped_count
                else:
                    with pytest.raises(OSError) as raised:
                        runtime.wait(engine.write(0, DATA[:4096]))
                    assert raised.value.errno == errno.ENOSPC and snapshots.all() == names
