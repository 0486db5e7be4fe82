"""When a volume may be formatted."""

import shutil
from contextlib import closing

from ftl.core.open_options import OpenOptions
from ftl.core.runtime import InlineRuntime
from ftl.volume.opening import OpenVolume
from nbdseq import Volume
from nbdseq.host.contents import is_blank
from tests.rigs.commands import run


def blank(path):
    with closing(OpenVolume(path, InlineRuntime(), OpenOptions())) as volume:
        return is_blank(volume.engine)


def test_a_volume_is_blank_only_until_its_first_write(tmp_path):
    path, size_bytes = tmp_path / "volume", 9 << 30
    Volume.create(path, size_bytes).close()
    assert blank(path)
    volume = OpenVolume(path, runtime := InlineRuntime(), OpenOptions())
    runtime.wait(volume.engine.write(size_bytes - 1, b"x"))
    # As a kill leaves it: the write is only in staging, and no counter has been saved.
    volume.abandon()
    run("cp", "-a", "--sparse=always", path, tmp_path / "killed")
    with Volume.open(path) as volume:
        volume.write(0, b"x")
        volume.trim(0, size_bytes)
    assert not blank(path)
    shutil.rmtree(path)
    assert not blank(tmp_path / "killed")
