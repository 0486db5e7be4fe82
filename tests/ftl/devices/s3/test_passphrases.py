"""A passphrase unlocks however it was saved, and nothing else does."""

import errno
import os
import unicodedata

import pytest

from ftl.core.errors import VolumeError
from ftl.devices.s3.encryption import Encryption
from ftl.devices.s3.key_file import KeyFile
from tests.ftl.devices.s3.rig import key_file

TEXT = "größer als ein Pferd"
USUAL = [
    TEXT.encode(),
    f"{TEXT}\n".encode(),
    f"{TEXT}\r\n".encode(),
    f"{TEXT} \r\n".encode(),
    TEXT.encode("utf-8-sig"),
    f"{TEXT}\r\n".encode("utf-8-sig"),
    f"\ufeff{TEXT}\r\n".encode("utf-16-le"),
]
RARE = [
    TEXT.replace(" ", "\xa0").encode(),
    f"\n  {TEXT}\t\n\n".encode(),
    f"{TEXT}\r".encode("cp1252"),
    f"\ufeff{TEXT}".encode("utf-16-be"),
    unicodedata.normalize("NFD", TEXT).encode(),
]


def locked(secret, *, as_released):
    cipher = Encryption.generate(key_file(secret))
    if as_released:
        del cipher.wrapped_key["text"]
    return cipher


def unlock(cipher, key):
    other = Encryption.unlock(cipher.wrapped_key, key, "it")
    assert other.decrypt("name", b"salt", cipher.encrypt("name", b"salt", b"words")) == b"words"


@pytest.mark.parametrize("as_released", [False, True])
def test_the_same_text_unlocks(as_released):
    for first in USUAL + RARE:
        cipher = locked(first, as_released=as_released)
        for again in [first] if as_released and first in RARE else USUAL + RARE:
            unlock(cipher, key_file(again))


@pytest.mark.parametrize("as_released", [False, True])
@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        (b"one two\n", b"One two\n"),
        (b"one two\n", b"onetwo\n"),
        (b"one\ntwo\n", b"one\n"),
        (b"\x00\xff\n", b"\x00\xff"),
        (b"\x00\x01", b"\x00\x01\n"),
    ],
)
def test_another_text_or_other_random_bytes_do_not(right, wrong, as_released):
    unlock(cipher := locked(right, as_released=as_released), key_file(right))
    with pytest.raises(VolumeError, match="does not unlock"):
        unlock(cipher, key_file(wrong))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_an_empty_file_from_windows_locks_nothing(encoding):
    with pytest.raises(VolumeError, match="is empty"):
        Encryption.generate(key_file("\r\n".encode(encoding)))


def test_a_file_that_cannot_be_synced_unlocks_but_locks_nothing(tmp_path, monkeypatch):
    def fail(descriptor):
        raise OSError(errno.EIO, "Input/output error")

    (path := tmp_path / "key").write_bytes(b"secret")
    cipher = Encryption.generate(KeyFile(path))
    monkeypatch.setattr(os, "fsync", fail)
    unlock(cipher, KeyFile(path))
    with pytest.raises(VolumeError, match="cannot sync the key file"):
        cipher.rewrapped(KeyFile(path))
