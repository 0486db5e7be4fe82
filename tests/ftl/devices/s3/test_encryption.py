"""What a service can learn from an encrypted device, and what it can do to it."""

import errno
import json
import logging
import os
from random import Random

import pytest

from ftl.core.errors import DamageError, VolumeError
from ftl.devices.s3 import encryption, inventory, ownership
from ftl.devices.s3.bucket import Bucket
from ftl.devices.s3.cipher import AlteredError
from ftl.devices.s3.encryption import PIECE_BYTES, Encryption
from ftl.devices.s3.key_file import KeyFile
from ftl.devices.s3.root import ROOT_NAME, seal, unseal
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
STORED_PIECE = PIECE_BYTES + 16
#: Two segments, in which every other block passes for a summary.
DATA = b"".join(
    (VOLUME_ID + b"summary %d" % n).ljust(BLOCK, b"\0") + (b"private%d" % (n % 10)) * 512
    for n in range(16)
)


@pytest.fixture
def disk():
    return blank_disk()


@pytest.fixture
def service(disk, monkeypatch):
    """With a table."""
    monkeypatch.setattr(inventory, "_LEAST_REPEATED_BYTES", 0)
    service = MemoryObjects({})
    create(service, disk, 6, key=KEY)
    written(service, disk, DATA)
    return service


def written(service, disk, data, offset=SEGMENT):
    device = attach(service, disk, key=KEY)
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


def test_the_service_sees_no_contents_and_no_repetition(service):
    assert in_the_bucket(service.objects, KEY)[SEGMENT : 3 * SEGMENT] == DATA
    assert named(service.objects, "table")
    everything = b"".join(service.objects.values())
    for telltale in b"private", b"summary", VOLUME_ID, KEY.secret, b"stamp", bytes(6):
        assert telltale not in everything
    pieces = [everything[at : at + 16] for at in range(0, len(everything) - 16, 16)]
    assert len(set(pieces)) == len(pieces)


@pytest.mark.parametrize("size", [1, PIECE_BYTES - 1, PIECE_BYTES, 3 * PIECE_BYTES + 5])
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
    for length in {0, 5, 16, STORED_PIECE, len(body) - 1, len(body) + 1} - {len(body)}:
        with pytest.raises(AlteredError):
            cipher.decrypt("name", salt, body[:length].ljust(length))


def test_a_block_costs_one_piece_and_a_walk_only_the_indexes(service, disk):
    device = attach(service, disk, read_only=True, key=KEY)
    before = device.counters()["s3"]["downloaded_bytes"]
    read(device, SEGMENT + 5 * BLOCK, BLOCK)
    assert device.counters()["s3"]["downloaded_bytes"] - before == STORED_PIECE
    device.read_excerpts_ahead()
    service.requests.clear()
    for at in range(0, len(DATA), 2 * BLOCK):
        assert device.excerpts.in_order(SEGMENT + at) == DATA[at : at + BLOCK]
    assert len(service.requests) == 2


def test_an_object_that_is_changed_cut_or_swapped_fails_its_own_blocks(service):
    one, two = named(service.objects, "segment")
    body, objects = service.objects[one], service.objects
    pieces = [body[at : at + STORED_PIECE] for at in range(0, len(body), STORED_PIECE)]
    reordered = b"".join([pieces[1], pieces[0], *pieces[2:]])
    assert failing_blocks(objects | {one: flipped(body, STORED_PIECE + 9)}) == [4, 5, 6, 7]
    assert failing_blocks(objects | {one: body[: 3 * STORED_PIECE]}) == [12, 13, 14, 15]
    assert failing_blocks(objects | {one: reordered}) == list(range(8))
    assert failing_blocks(objects | {one: objects[two]}) == list(range(16))


def test_a_history_that_is_played_again_shares_no_key_with_the_first(service, disk):
    """The bucket and the directory are both restored, so even the objects' names repeat."""
    twin, twin_disk = MemoryObjects(dict(service.objects)), disk.copy(Random(0))
    written(service, disk, DATA)
    written(twin, twin_disk, DATA)
    assert twin.objects.keys() == service.objects.keys()
    [table], [one, _] = named(twin.objects, "table"), named(twin.objects, "segment")
    assert twin.objects[one][:16] != service.objects[one][:16]
    assert failing_blocks(service.objects | {one: twin.objects[one]}) == list(range(16))
    with pytest.raises(DamageError, match="catalog"):
        in_the_bucket(service.objects | {table: twin.objects[table]}, KEY)


def test_no_key_and_nonce_encrypt_twice(service, disk, monkeypatch):
    used, real = [], encryption.AESGCM

    class Watched:
        def __init__(self, key):
            self._key, self.decrypt_into = key, real(key).decrypt_into

        def encrypt_into(self, nonce, *arguments):
            used.append((self._key, nonce))
            return real(self._key).encrypt_into(nonce, *arguments)

    monkeypatch.setattr(encryption, "AESGCM", Watched)
    service.fault_share = 0.2
    for block in range(8):
        # An open segment grows and is uploaded again; every other time, by a new owner.
        disk = blank_disk() if block % 2 else disk
        written(service, disk, DATA[:BLOCK], 4 * SEGMENT + block * BLOCK)
    assert len(set(used)) == len(used) > 24


def with_clear_line(service, **changes):
    line, _, rest = unseal(service.objects[ROOT_NAME], "").partition(b"\n")
    header = json.loads(line)
    header["key"] |= changes.pop("key", {})
    return seal(json.dumps(header | changes).encode() + b"\n" + rest)


def test_a_root_that_is_altered_is_refused_though_its_checksum_is_right(service):
    body = unseal(service.objects[ROOT_NAME], "")
    for root, complaint in (
        (seal(flipped(body, len(body) - 20)), "damaged"),
        (seal(body[:-1]), "damaged"),
        (seal(b"[]"), "damaged"),
        (with_clear_line(service, note="added"), "damaged"),
        (with_clear_line(service, key={"cost": 1 << 40}), "damaged"),
        (with_clear_line(service, key={"cost": 3}), "damaged"),
        (with_clear_line(service, key={"salt": None}), "damaged"),
        (with_clear_line(service, features=["encryption", "parity"]), "'parity'; upgrade"),
        (with_clear_line(service, format=3), "version 3"),
    ):
        with pytest.raises(VolumeError, match=complaint):
            in_the_bucket(service.objects | {ROOT_NAME: root}, KEY)
    assert in_the_bucket(service.objects | {ROOT_NAME: with_clear_line(service)}, KEY)


def test_a_plain_root_is_refused_when_a_key_is_given():
    service = MemoryObjects({})
    create(service, blank_disk(), 6)
    with pytest.raises(VolumeError, match="not encrypted"):
        in_the_bucket(service.objects, KEY)


def test_at_every_moment_of_a_change_of_key_exactly_one_unlocks(service, disk):
    unpublished, new, unlocking = attach(service, disk, key=KEY), key_file(b"another"), []
    unpublished.write(4 * SEGMENT, [b"\7" * BLOCK])
    unpublished.sync()
    before = dict(service.objects)

    def cut_the_power(kind, name):
        unlocking.append([])
        for key in KEY, new:
            wreck = disk.copy(Random(len(unlocking)))
            wreck.lose_power()
            try:
                device = attach(MemoryObjects(dict(service.objects)), wreck, key=key)
            except VolumeError as error:
                assert "does not unlock" in str(error)
            else:
                assert read(device, SEGMENT, 2 * SEGMENT) == DATA
                assert read(device, 4 * SEGMENT, BLOCK) == b"\7" * BLOCK
                unlocking[-1].append(key)

    service.before, service.requests = cut_the_power, []
    ownership.rewrap(Bucket(service, 60), Spool(DiskFile(disk)), KEY, new)
    cut_the_power("", "")
    moment = service.requests.index(("put", ROOT_NAME)) + 1
    assert unlocking == [[KEY]] * moment + [[new]] * (len(service.requests) + 1 - moment)
    assert [key for key, body in service.objects.items() if before.get(key) != body] == [ROOT_NAME]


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
        service, key = MemoryObjects({}), KeyFile(f"/dev/fd/{reader}")
        create(service, blank_disk(), 2, key=key)
        assert in_the_bucket(service.objects, key) == in_the_bucket(service.objects, KEY)
