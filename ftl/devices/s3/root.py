"""The root: the one object that is ever replaced, and the only one that a key file is needed for.

It is a checksum, a line of JSON, and rows. An encrypted volume has a line in the clear before
these, with the wrapped data key, and the rest is encrypted under the name of that very line.
"""

import dataclasses
import json
import os
import struct
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from xxhash import xxh3_64_intdigest

from ftl.core.errors import DamageError, VolumeError
from ftl.core.extras import install_hint
from ftl.core.version import FORMAT_VERSION, refuse_newer_format
from ftl.devices.s3.bucket import Bucket
from ftl.devices.s3.cipher import PLAIN, AlteredError, Cipher
from ftl.devices.s3.key_file import KeyFile
from ftl.devices.s3.service import MissingError

if TYPE_CHECKING:
    from ftl.devices.s3.encryption import Encryption

ROOT_NAME = "root"
TERM_SHIFT = 40
_STAMP_RANDOM_BYTES = 10
_MAGIC = b"NBDSEQS3"
_PREFIX = struct.Struct("<8sQ")
#: A root that lists features says it has this format, since older code looks at no list.
_FORMAT_WITH_FEATURES = 2
_ENCRYPTION = "encryption"


@dataclass(frozen=True)
class Root:
    volume: str
    segment_bytes: int
    segments: int
    term: int = 0
    #: Its term, its number in that term, and a random part. A spool knows the stamps of the roots
    #: that it continues.
    stamp: str = ""
    table: int = 0
    table_salt: str = ""
    rows: bytes = b""
    #: For every object of the volume.
    cipher: Cipher = PLAIN

    def encode(self) -> bytes:
        header = {**vars(self), "format": FORMAT_VERSION}
        del header["rows"], header["cipher"]
        if not self.table_salt:
            del header["table_salt"]
        body = json.dumps(header).encode() + b"\n" + self.rows
        if wrapped_key := self.cipher.wrapped_key:
            salt = self.cipher.new_salt()
            clear = {"format": _FORMAT_WITH_FEATURES, "features": [_ENCRYPTION]}
            line = json.dumps(clear | {"key": wrapped_key, "salt": salt.hex()})
            body = line.encode() + b"\n" + self.cipher.encrypt(line, salt, body)
        return seal(body)

    @classmethod
    def decode(cls, body: bytes, name: str, key_file: KeyFile | None) -> "Root":
        try:
            line, _, rest = unseal(body, name).partition(b"\n")
            header, cipher = json.loads(line), PLAIN
            if _is_encrypted(header):
                if not key_file:
                    raise VolumeError(f"{name} is encrypted; give its key with --key-file")
                cipher = encryption().unlock(header["key"], key_file, name)
                contents = cipher.decrypt(line.decode(), bytes.fromhex(header["salt"]), rest)
                line, _, rest = contents.partition(b"\n")
                header = json.loads(line)
            elif key_file:
                # Else the service could have plain data sent to it, by making up a plain root.
                raise VolumeError(f"{name} is not encrypted; if that is right, drop --key-file")
            refuse_newer_format(header.pop("format"))
            return cls(**header, rows=rest, cipher=cipher)
        except (AlteredError, ValueError, TypeError, KeyError, AttributeError, RecursionError):
            raise damaged(name) from None

    def restamped(self, **changes: Any) -> "Root":
        root = dataclasses.replace(self, **changes)
        term, number = age_of(self.stamp) or (self.term, 0)
        number = number + 1 if term == root.term else 0
        stamp = f"{root.term:x}.{number:x}.{os.urandom(_STAMP_RANDOM_BYTES).hex()}"
        return dataclasses.replace(root, stamp=stamp)

    def name_of(self, kind: str, number: int) -> str:
        return f"{self.volume}/{kind}-{number:016x}"


def age_of(stamp: str) -> tuple[int, int] | None:
    """A later root has the higher. None for a stamp of an earlier release, which is all random."""
    try:
        term, number, _ = stamp.split(".")
        return int(term, 16), int(number, 16)
    except ValueError:
        return None


def read_root(bucket: Bucket, key_file: KeyFile | None = None) -> tuple[Root, str]:
    """The root and its tag."""
    try:
        body, tag = bucket.get(ROOT_NAME)
    except MissingError:
        raise VolumeError(f"there is no volume at {bucket.name}") from None
    return Root.decode(body, bucket.name, key_file), tag


def encryption() -> type["Encryption"]:
    """Loaded only for volumes that need it."""
    try:
        from ftl.devices.s3.encryption import Encryption
    except ModuleNotFoundError:
        raise VolumeError(f"encryption needs cryptography; {install_hint('s3')}") from None
    return Encryption


def _is_encrypted(header: dict[str, Any]) -> bool:
    features = header.get("features", [])
    if unknown := [feature for feature in features if feature != _ENCRYPTION]:
        raise VolumeError(f"the volume uses the feature {unknown[0]!r:.40}; upgrade nbdseq")
    if not features or header["format"] != _FORMAT_WITH_FEATURES:
        refuse_newer_format(header["format"])
    return bool(features)


def seal(body: bytes) -> bytes:
    return _PREFIX.pack(_MAGIC, xxh3_64_intdigest(body)) + body


def unseal(sealed: bytes, name: str) -> bytes:
    body = sealed[_PREFIX.size :]
    if not sealed.startswith(_PREFIX.pack(_MAGIC, xxh3_64_intdigest(body))):
        raise damaged(name)
    return body


def damaged(name: str) -> DamageError:
    return DamageError(f"the catalog at {name} is damaged")


def is_root(body: bytes) -> bool:
    """Whether this is one of ours, even a damaged one."""
    return body.startswith(_MAGIC)
