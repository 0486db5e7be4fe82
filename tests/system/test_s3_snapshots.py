"""Snapshots move from one machine to another with the bucket, which grows to hold them."""

import random
from contextlib import closing

import pytest

from ftl.core.open_options import OpenOptions
from ftl.core.runtime import ThreadRuntime
from ftl.core.units import KIB, MIB
from ftl.volume.checking import check_volume
from ftl.volume.create_options import CreateOptions
from ftl.volume.creation import create_volume
from ftl.volume.opening import OpenVolume
from ftl.volume.recovery import recover_volume
from ftl.volume.snapshots import snapshots_of
from tests.rigs.s3 import moto_bucket

SIZE_BYTES = 2 * MIB


@pytest.mark.slow
def test_snapshots_survive_moves_through_a_bucket(tmp_path):
    draw, model, copies = random.Random(0), bytearray(SIZE_BYTES), {}
    with moto_bucket() as bucket:
        create_volume(tmp_path / "0", CreateOptions(SIZE_BYTES, 0.4, 128 * KIB), bucket.data)
        for move in range(3):
            with closing(
                OpenVolume(tmp_path / str(move), ThreadRuntime(), OpenOptions())
            ) as volume:
                engine, wait = volume.engine, volume.engine.runtime.wait
                assert [snapshot.name for snapshot in snapshots_of(engine).all()] == [*copies]
                for name, copy in copies.items():
                    with closing(snapshots_of(engine).open(name)) as view:
                        assert wait(view.read(0, SIZE_BYTES)) == copy
                assert wait(engine.read(0, SIZE_BYTES)) == model
                if move == 2:
                    geometry = volume.translating.geometry
                    assert geometry.segments > geometry.created_segments > 0
                    break
                for name in (f"{move}a", f"{move}b", f"{move}c"):
                    for _ in range(50):
                        at = draw.randrange(SIZE_BYTES - 30_000)
                        model[at : at + 30_000] = data = draw.randbytes(30_000)
                        wait(engine.write(at, data))
                    wait(engine.runtime.spawn(snapshots_of(engine).create(name)))
                    copies[name] = bytes(model)
                wait(engine.runtime.spawn(snapshots_of(engine).delete(f"{move}b")))
                del copies[f"{move}b"]
            assert recover_volume(tmp_path / str(move + 1), bucket.data) == []
        assert check_volume(tmp_path / "2").sound
