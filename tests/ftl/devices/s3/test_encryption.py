"""What a store can learn from an encrypted device, and what it can do to it."""

import errno
import json
import logging
import os
from random import Random

import pytest

from ftl.core.errors import DamageError, VolumeError
from ftl.devices.s3 import catalog, encryption, ownership
from ftl.devices.s3.bucket import Bucket
from ftl.devices.s3.cipher import AlteredError
from ftl.devices.s3.encryption import FRAME_BYTES, Encryption
from ftl.devices.s3.key_file import KeyFile
from ftl.devices.s3.root import ROOT_KEY, seal, unseal
from ftl.devices.s3.spool import Spool
from tests.ftl.devices.s3.rig import (
    BLOCK,
    SEGMENT,
    DiskFile,
    MemoryObjects,
    attach,
    blank_disk,
    create,
    in_the_bucket,
    key_file,
    read,
)

KEY = key_file()
VOLUME_ID = bytes(range(16))
STORED_FRAME = FRAME_BYTES + 16
#: Two segments, in which every other block passes for a summary.
DATA = b"".join(
    (VOLUME_ID + b"summary %d" % n).ljust(BLOCK, b"\0") + (b"private%d" % (n % 10)) * 512
    for n in range(16)
)


@pytest.fixture
def disk():
    return blank_disk()


@pytest.fixture
def store(disk, monkeypatch):
    """With a table."""
    monkeypatch.setattr(catalog, "_LEAST_REPEATED_BYTES", 0)
    store = MemoryObjects({})
    create(store, disk, 6, key=KEY)
    written(store, disk, DATA)
    return store


def written(store, disk, data, offset=SEGMENT):
    device = attach(store, disk, key=KEY)
    device.write(offset, [data])
    device.finish()


def named(objects, kind):
    return sorted(key for key in objects if f"/{kind}-" in key)


def flipped(body, at):
    return body[:at] + bytes([body[at] ^ 1]) + body[at + 1 :]


def failing_blocks(objects):
    """Of DATA. The others must be right."""
    device, failing = attach(MemoryObjects(objects), blank_disk(), key=KEY), []
    for block in range(len(DATA) // BLOCK):
        try:
            assert read(device, SEGMENT + block * BLOCK, BLOCK) == DATA[block * BLOCK :][:BLOCK]
        except OSError as error:
            assert error.errno == errno.EIO
            failing.append(block)
    return failing


def test_the_store_sees_no_contents_and_no_repetition(store):
    assert in_the_bucket(store.objects, KEY)[SEGMENT : 3 * SEGMENT] == DATA
    assert named(store.objects, "table")
    everything = b"".join(store.objects.values())
    for telltale in b"private", b"summary", VOLUME_ID, KEY.secret, b"stamp", bytes(6):
        assert telltale not in everything
    pieces = [everything[at : at + 16] for at in range(0, len(everything) - 16, 16)]
    assert len(set(pieces)) == len(pieces)


@pytest.mark.parametrize("size", [1, FRAME_BYTES - 1, FRAME_BYTES, 3 * FRAME_BYTES + 5])
def test_any_span_comes_back_and_no_other_length_does(size):
    random, cipher = Random(size), Encryption.generate(KEY)
    contents, salt = random.randbytes(size), cipher.new_salt()
    body = cipher.encrypt("name", salt, contents)
    assert cipher.decrypt("name", salt, body) == contents
    for _ in range(50):
        start, stop = sorted(random.sample(range(size + 1), 2))
        stored = cipher.stored_span(range(start, stop), size)
        assert stored.stop <= len(body)
        part = body[stored.start : stored.stop]
        assert (
            cipher.decrypt_span("name", salt, part, range(start, stop), size)
            == contents[start:stop]
        )
    for length in {0, 5, 16, STORED_FRAME, len(body) - 1, len(body) + 1} - {len(body)}:
        with pytest.raises(AlteredError):
            cipher.decrypt("name", salt, body[:length].ljust(length))


def test_a_block_costs_one_frame_and_a_walk_only_the_indexes(store, disk):
    device = attach(store, disk, read_only=True, key=KEY)
    before = device.counters()["s3"]["downloaded_bytes"]
    read(device, SEGMENT + 5 * BLOCK, BLOCK)
    assert device.counters()["s3"]["downloaded_bytes"] - before == STORED_FRAME
    device.read_summaries_ahead()
    store.requests.clear()
    for at in range(0, len(DATA), 2 * BLOCK):
        assert device.excerpts.in_order(SEGMENT + at) == DATA[at : at + BLOCK]
    assert len(store.requests) == 2


def test_an_object_that_is_changed_cut_or_swapped_fails_its_own_blocks(store):
    one, two = named(store.objects, "segment")
    body, objects = store.objects[one], store.objects
    frames = [body[at : at + STORED_FRAME] for at in range(0, len(body), STORED_FRAME)]
    reordered = b"".join([frames[1], frames[0], *frames[2:]])
    assert failing_blocks(objects | {one: flipped(body, STORED_FRAME + 9)}) == [4, 5, 6, 7]
    assert failing_blocks(objects | {one: body[: 3 * STORED_FRAME]}) == [12, 13, 14, 15]
    assert failing_blocks(objects | {one: reordered}) == list(range(8))
    assert failing_blocks(objects | {one: objects[two]}) == list(range(16))


def test_a_history_that_is_played_again_shares_no_key_with_the_first(store, disk):
    """The bucket and the directory are both restored, so even the objects' names repeat."""
    twin, twin_disk = MemoryObjects(dict(store.objects)), disk.copy(Random(0))
    written(store, disk, DATA)
    written(twin, twin_disk, DATA)
    assert twin.objects.keys() == store.objects.keys()
    [table], [one, _] = named(twin.objects, "table"), named(twin.objects, "segment")
    assert twin.objects[one][:16] != store.objects[one][:16]
    assert failing_blocks(store.objects | {one: twin.objects[one]}) == list(range(16))
    with pytest.raises(DamageError, match="catalog"):
        in_the_bucket(store.objects | {table: twin.objects[table]}, KEY)


def test_no_key_and_nonce_encrypt_twice(store, disk, monkeypatch):
    used, real = [], encryption.AESGCM

    class Watched:
        def __init__(self, key):
            self._key, self.decrypt_into = key, real(key).decrypt_into

        def encrypt_into(self, nonce, *arguments):
            used.append((self._key, nonce))
            return real(self._key).encrypt_into(nonce, *arguments)

    monkeypatch.setattr(encryption, "AESGCM", Watched)
    store.fault_share = 0.2
    for block in range(8):
        # An open segment grows and is uploaded again; every other time, by a new owner.
        disk = blank_disk() if block % 2 else disk
        written(store, disk, DATA[:BLOCK], 4 * SEGMENT + block * BLOCK)
    assert len(set(used)) == len(used) > 24


def with_clear_line(store, **changes):
    line, _, rest = unseal(store.objects[ROOT_KEY], "").partition(b"\n")
    header = json.loads(line)
    header["key"] |= changes.pop("key", {})
    return seal(json.dumps(header | changes).encode() + b"\n" + rest)


def test_a_root_that_is_altered_is_refused_though_its_checksum_is_right(store):
    body = unseal(store.objects[ROOT_KEY], "")
    for root, complaint in (
        (seal(flipped(body, len(body) - 20)), "damaged"),
        (seal(body[:-1]), "damaged"),
        (seal(b"[]"), "damaged"),
        (with_clear_line(store, note="added"), "damaged"),
        (with_clear_line(store, key={"cost": 1 << 40}), "damaged"),
        (with_clear_line(store, key={"cost": 3}), "damaged"),
        (with_clear_line(store, key={"salt": None}), "damaged"),
        (with_clear_line(store, features=["encryption", "parity"]), "'parity'; upgrade"),
        (with_clear_line(store, format=3), "version 3"),
    ):
        with pytest.raises(VolumeError, match=complaint):
            in_the_bucket(store.objects | {ROOT_KEY: root}, KEY)
    assert in_the_bucket(store.objects | {ROOT_KEY: with_clear_line(store)}, KEY)


def test_a_plain_root_is_refused_when_a_key_is_given():
    store = MemoryObjects({})
    create(store, blank_disk(), 6)
    with pytest.raises(VolumeError, match="not encrypted"):
        in_the_bucket(store.objects, KEY)


def test_at_every_moment_of_a_change_of_key_exactly_one_unlocks(store, disk):
    unpublished, new, unlocking = attach(store, disk, key=KEY), key_file(b"another"), []
    unpublished.write(4 * SEGMENT, [b"\7" * BLOCK])
    unpublished.sync()
    before = dict(store.objects)

    def cut_the_power(kind, name):
        unlocking.append([])
        for key in KEY, new:
            wreck = disk.copy(Random(len(unlocking)))
            wreck.lose_power()
            try:
                device = attach(MemoryObjects(dict(store.objects)), wreck, key=key)
            except VolumeError as error:
                assert "does not unlock" in str(error)
            else:
                assert read(device, SEGMENT, 2 * SEGMENT) == DATA
                assert read(device, 4 * SEGMENT, BLOCK) == b"\7" * BLOCK
                unlocking[-1].append(key)

    store.before, store.requests = cut_the_power, []
    ownership.rewrap(Bucket(store, 60), Spool(DiskFile(disk)), KEY, new)
    cut_the_power("", "")
    moment = store.requests.index(("put", ROOT_KEY)) + 1
    assert unlocking == [[KEY]] * moment + [[new]] * (len(store.requests) + 1 - moment)
    assert [key for key, body in store.objects.items() if before.get(key) != body] == [ROOT_KEY]


@pytest.mark.parametrize(
    ("contents", "complaint"),
    [(None, "cannot read"), (b"", "empty"), (b"\n", "empty"), (b"x" * (1 << 21), "larger")],
    ids=["missing", "empty", "blank", "large"],
)
def test_a_useless_key_file_is_refused(tmp_path, contents, complaint):
    if contents is not None:
        (tmp_path / "key").write_bytes(contents)
    with pytest.raises(VolumeError, match=complaint):
        Encryption.generate(KeyFile(tmp_path / "key"))


@pytest.mark.parametrize(("mode", "warns"), [(0o600, False), (0o640, True), (0o604, True)])
def test_a_key_file_that_others_can_read_gets_a_warning(tmp_path, caplog, mode, warns):
    (path := tmp_path / "key").write_bytes(b"hidden\n")
    path.chmod(mode)
    with caplog.at_level(logging.WARNING):
        assert KeyFile(path).secret == b"hidden\n"
    assert ("other users can read" in caplog.text) == warns and "hidden" not in caplog.text


def test_a_key_file_may_be_a_pipe():
    reader, writer = os.pipe()
    with open(writer, "wb") as pipe:
        pipe.write(KEY.secret)
    with open(reader, "rb"):
        store, key = MemoryObjects({}), KeyFile(f"/dev/fd/{reader}")
        create(store, blank_disk(), 2, key=key)
        assert in_the_bucket(store.objects, key) == in_the_bucket(store.objects, KEY)
