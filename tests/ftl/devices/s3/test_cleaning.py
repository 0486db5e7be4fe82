"""What the cleaner and a rebuild fetch from the bucket, under the real engine."""

from random import Random

import numpy as np
import pytest

from ftl.core.units import MIB
from ftl.devices.s3.index import parse_index
from ftl.format.frames import DELTA
from ftl.map.leaf import FRAME
from ftl.volume.create_options import CreateOptions
from tests.ftl.devices.s3 import rig
from tests.ftl.devices.s3.rig import BLOCK
from tests.ftl.harness import Harness

SETTINGS = CreateOptions(24 * MIB, 0.4, 2 * MIB)
BLOCKS = SETTINGS.size_bytes // BLOCK


class Volume(Harness):
    def __init__(self, compression, key=None):
        self.objects, disk = rig.MemoryObjects({}), rig.blank_disk()
        # The id is the first thing that the harness draws.
        segments, volume_id = SETTINGS.geometry().segments + 2, Random(0).randbytes(16)
        rig.create(self.objects, disk, segments, volume_id, SETTINGS.segment_bytes, key=key)
        device = rig.attach(self.objects, disk, key=key)
        super().__init__(
            SETTINGS, 0, device, compression=compression, placement="none", victim="greedy"
        )
        self.model, self._contents = {}, Random(1)

    def rewrite(self, blocks, noise_bytes=3000):
        for block in blocks:
            self.model[block] = self._contents.randbytes(noise_bytes).ljust(BLOCK, b"\0")
            self.write(block * BLOCK, self.model[block])
        self.flush()

    def thin_out(self, kept):
        """Fill it, and rewrite all but the kept blocks for a while. Returns the bytes fetched."""
        self.rewrite(range(BLOCKS))
        self.objects.requests.clear()
        before = self.downloaded_bytes
        others = [block for block in range(BLOCKS) if not kept(block)]
        while self.engine.counters.cleaned_segments < 6:
            self.rewrite(others)
        return self.downloaded_bytes - before

    @property
    def downloaded_bytes(self):
        return self.device.counters()["s3"]["downloaded_bytes"]

    def verify(self):
        assert self.read(0, BLOCKS * BLOCK) == b"".join(self.model.values())
        assert not self.engine.counters.checksum_failures

    def segment_keys(self):
        return [key for key in self.objects.objects if "/segment-" in key]


def in_clumps(block):
    return block % 512 < 20


@pytest.mark.parametrize(("compression", "key"), [("off", None), ("zstd", rig.key_file())])
def test_only_the_live_parts_of_victims_are_fetched(compression, key, caplog):
    volume = Volume(compression, key)
    downloaded_bytes = volume.thin_out(in_clumps)
    cleaned_bytes = volume.engine.counters.cleaned_segments * SETTINGS.segment_bytes
    assert 0 < downloaded_bytes < cleaned_bytes / 4
    assert not caplog.records
    volume.verify()


def test_victims_whose_live_blocks_lie_all_over_cost_about_one_request():
    volume = Volume("off")
    volume.rewrite(range(BLOCKS))
    volume.objects.requests.clear()
    volume.rewrite(Random(2).choices(range(BLOCKS), k=2 * BLOCKS))
    gets = [key for kind, key in volume.objects.requests if kind == "get"]
    assert 12 <= len(gets) <= len(set(gets)) * 3 / 2
    volume.verify()


def test_without_a_sound_index_a_victim_is_fetched_whole(caplog):
    volume = Volume("off")
    objects = volume.objects.objects

    def damage_the_index(kind, key):
        if kind == "put" and "/segment-" in key and len(objects[key]) > 2 * MIB:
            objects[key] = objects[key][:-9] + b"?" * 9

    volume.objects.after = damage_the_index
    assert volume.thin_out(in_clumps) > 3 * SETTINGS.segment_bytes
    assert not caplog.records
    volume.verify()


@pytest.mark.parametrize("times", [1, 2])
def test_a_part_that_comes_back_wrong_is_fetched_again_and_kept_if_that_fails_too(caplog, times):
    volume = Volume("off")
    get, spoiled = volume.objects.get, []

    def spoil_one(key, span):
        fetched = get(key, span)
        is_part = span and 4 * BLOCK < len(span) < MIB
        if (spoiled == [key] * (times - 1) and span) if spoiled else is_part:
            spoiled.append(key)
            return fetched._replace(body=fetched.body[::-1])
        return fetched

    volume.objects.get = spoil_one
    volume.thin_out(in_clumps)
    assert len(spoiled) == times and ("it is kept" in caplog.text) == (times == 2)
    volume.idle(2)
    volume.verify()


def test_the_index_repeats_no_frame_and_is_enough_for_a_rebuild():
    volume = Volume("zstd")
    for block in range(1100):
        volume.rewrite([block], 2000)
    volume.stop()
    volume.device.uploader.publish()
    bodies = [volume.objects.objects[key] for key in volume.segment_keys()]
    full = [body[2 * MIB :] for body in bodies if len(body) > 2 * MIB]
    assert [len(parse_index(index)) for index in full] == [510, 510]
    assert all(len(index) < 512 * 120 for index in full)

    volume.device = rig.attach(volume.objects, rig.blank_disk())
    volume.device.read_excerpts_ahead()
    before = volume.downloaded_bytes
    assert not volume.rebuild()
    assert volume.downloaded_bytes - before < MIB
    assert volume.read(0, 1100 * BLOCK) == b"".join(volume.model.values())


def test_deltas_are_cleaned_out_of_a_bucket_though_their_bases_are_dead():
    volume, random = Volume("delta", rig.key_file()), Random(2)
    volume.rewrite(range(BLOCKS))
    deltas = np.arange(1, BLOCKS, 512)
    for block in deltas.tolist():
        volume.rewrite([block - 1])
        volume.model[block] = b"shifted" + volume.model[block - 1][:-7]
        volume.write(block * BLOCK, volume.model[block])
        volume.rewrite([block - 1])

    def forms():
        return volume.engine.log.current_map().get(deltas)[:, FRAME] & DELTA

    assert np.count_nonzero(forms()) > len(deltas) / 2
    others = [block for block in range(BLOCKS) if block % 512 != 1]
    for _ in range(3):
        volume.rewrite(random.sample(others, len(others)))
    assert not forms().any()
    volume.verify()
