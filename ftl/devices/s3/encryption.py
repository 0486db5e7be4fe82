"""AES-256-GCM over pieces of an object. Only this module knows `cryptography`.

    key file --scrypt--> wrapping key --unwraps--> data key --HKDF--> a key for each object

The data key is wrapped twice: by the file's bytes, and by its text if it holds a passphrase.

An object's key comes from its name and a random salt, drawn anew for each upload, and its nonces
count its pieces. So no nonce rests on a counter that a crash or a restored copy could turn back,
and a piece is valid only in its own place, in its own upload, in an object of the same size.
"""

import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from cryptography.hazmat.primitives.kdf.scrypt import Scrypt
from cryptography.hazmat.primitives.keywrap import InvalidUnwrap, aes_key_unwrap, aes_key_wrap

from ftl.core.errors import VolumeError
from ftl.core.units import KIB, divide_up
from ftl.devices.s3.cipher import AlteredError, Body, Cipher
from ftl.devices.s3.key_file import KeyFile
from ftl.devices.s3.passphrase import text_of, usual_files

#: The least that a read fetches. Each piece costs a call, so smaller ones would slow uploads.
PIECE_BYTES = 16 * KIB
_TAG_BYTES = 16
_STORED_PIECE_BYTES = PIECE_BYTES + _TAG_BYTES
_NONCE_BYTES = 12
_SALT_BYTES = 16
_KEY_BYTES = 32
#: scrypt's N, which is also the KiB that it takes. The root states it, so it needs a bound.
_COST = 1 << 17
_MOST_COST = 1 << 20


class Encryption(Cipher):
    def __init__(self, data_key: bytes, wrapped_key: dict[str, Any]) -> None:
        self.data_key = data_key
        self.wrapped_key = wrapped_key

    @classmethod
    def generate(cls, key_file: KeyFile) -> "Encryption":
        return cls(os.urandom(_KEY_BYTES), {}).rewrapped(key_file)

    @classmethod
    def unlock(cls, wrapped_key: Mapping[str, Any], key_file: KeyFile, name: str) -> "Encryption":
        """Raises `ValueError`, `TypeError` or `KeyError` if the wrapped key is malformed."""
        secret = key_file.secret
        tries = [(wrapped_key, secret)]
        if "text" in wrapped_key:
            tries.append((wrapped_key["text"], text_of(secret)))
        else:
            # An earlier release has locked it, by the bytes alone.
            tries += [(wrapped_key, guess) for guess in usual_files(secret)]
        for lock, guess in tries:
            wrapping_key = _derive(key_file, guess, bytes.fromhex(lock["salt"]), lock["cost"])
            with suppress(InvalidUnwrap):
                data_key = aes_key_unwrap(wrapping_key, bytes.fromhex(lock["wrapped"]))
                return cls(data_key, dict(wrapped_key))
        raise VolumeError(f"the key file {key_file.path} does not unlock {name}")

    def rewrapped(self, key_file: KeyFile) -> "Encryption":
        def lock(secret: bytes) -> dict[str, Any]:
            salt = os.urandom(_SALT_BYTES)
            wrapped = aes_key_wrap(_derive(key_file, secret, salt, _COST), self.data_key)
            return {"salt": salt.hex(), "cost": _COST, "wrapped": wrapped.hex()}

        # Both, and with a salt each, so that the service cannot tell what kind of file it is.
        secret = key_file.secret_to_lock_with()
        return Encryption(self.data_key, lock(secret) | {"text": lock(text_of(secret))})

    def new_salt(self) -> bytes:
        return os.urandom(_SALT_BYTES)

    def encrypt(self, name: str, salt: bytes, contents: Body) -> Body:
        encrypt = self._for_object(name, salt, len(contents)).encrypt_into
        body = bytearray(self.stored_span(range(len(contents)), len(contents)).stop)
        for nonce, plain, stored in _pieces(0, memoryview(contents), memoryview(body)):
            encrypt(nonce, plain, None, stored)
        return body

    def decrypt(self, name: str, salt: bytes, body: bytes) -> bytes:
        if (size_bytes := _contents_bytes(len(body))) <= 0:
            raise AlteredError
        return bytes(self.decrypt_span(name, salt, body, range(size_bytes), size_bytes))

    def stored_span(self, span: range, size_bytes: int) -> range:
        first, end = span.start // PIECE_BYTES, divide_up(span.stop, PIECE_BYTES)
        stop = min(end * PIECE_BYTES, size_bytes) + end * _TAG_BYTES
        return range(first * _STORED_PIECE_BYTES, stop)

    def decrypt_span(
        self, name: str, salt: bytes, body: bytes, span: range, size_bytes: int
    ) -> memoryview:
        if len(body) != len(self.stored_span(span, size_bytes)):
            raise AlteredError
        decrypt = self._for_object(name, salt, size_bytes).decrypt_into
        first, skipped = divmod(span.start, PIECE_BYTES)
        contents = np.empty(_contents_bytes(len(body)), np.uint8).data
        try:
            for nonce, plain, stored in _pieces(first, contents, memoryview(body)):
                decrypt(nonce, stored, None, plain)
        except InvalidTag:
            raise AlteredError from None
        return contents[skipped : skipped + len(span)]

    def _for_object(self, name: str, salt: bytes, size_bytes: int) -> AESGCM:
        context = size_bytes.to_bytes(8) + name.encode()
        return AESGCM(HKDF(SHA256(), _KEY_BYTES, salt, context).derive(self.data_key))


def _contents_bytes(stored_bytes: int) -> int:
    return stored_bytes - divide_up(stored_bytes, _STORED_PIECE_BYTES) * _TAG_BYTES


def _pieces(
    first: int, contents: memoryview, body: memoryview
) -> Iterator[tuple[bytes, memoryview, memoryview]]:
    """Each piece's nonce, and its place in both. `first` is the number of the first."""
    for index, start in enumerate(range(0, len(contents), PIECE_BYTES)):
        at = index * _STORED_PIECE_BYTES
        nonce = (first + index).to_bytes(_NONCE_BYTES)
        yield nonce, contents[start : start + PIECE_BYTES], body[at : at + _STORED_PIECE_BYTES]


def _derive(key_file: KeyFile, secret: bytes, salt: bytes, cost: int) -> bytes:
    if not 1 < cost <= _MOST_COST:
        raise ValueError("the cost is out of bounds")
    if (secret, salt, cost) not in key_file.derived:
        scrypt = Scrypt(salt, _KEY_BYTES, n=cost, r=8, p=1)
        try:
            key_file.derived[secret, salt, cost] = scrypt.derive(secret)
        except MemoryError:
            raise VolumeError(f"unlocking takes {cost // KIB} MiB of free memory") from None
    return key_file.derived[secret, salt, cost]
