"""What makes a store a backup: a marker with its identity and its key, and a note of its owner."""

import hashlib
import json
import os
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

from ftl.core.errors import VolumeError
from ftl.core.extras import install_hint
from ftl.devices.s3.cipher import PLAIN, Cipher
from ftl.devices.s3.key_file import KeyFile
from nbdseq.backup.points import Listing
from nbdseq.backup.stores import MARKERS, BrokenError, Store, absent, locate, open_store

if TYPE_CHECKING:
    from ftl.devices.s3.encryption import Encryption

FORMAT = 1
OWNER = "owner.json"


@dataclass(frozen=True)
class Marker:
    id: str
    #: The data key, wrapped by the key file. None without encryption.
    key: dict[str, Any] | None

    @classmethod
    def new(cls, cipher: Cipher) -> "Marker":
        return cls(os.urandom(16).hex(), cipher.wrapped_key)

    @classmethod
    def read(cls, store: Store, names: tuple[str, ...] = MARKERS) -> "Marker":
        """From the first copy that is sound. Raises `BrokenError` if none is."""
        for name in names:
            with suppress(BrokenError):
                fields = _read_record(store, name)
                if fields.get("format") != FORMAT or fields.get("features"):
                    needs = ", ".join(fields.get("features") or [f"format {fields.get('format')}"])
                    raise VolumeError(f"{store.name} needs a later release, which knows {needs}")
                return cls(fields["id"], fields["key"])
        if not set(MARKERS) & (listing := Listing(store.names())).names and not listing.points:
            raise absent(store.name)
        raise BrokenError(" and its copy, ".join(names), "missing or damaged")

    def write(self, store: Store, names: tuple[str, ...] = MARKERS) -> None:
        for name in names:
            _write_record(store, name, {"format": FORMAT, "features": [], **asdict(self)})

    def unlock(self, key_file: KeyFile | None, target: str) -> Cipher:
        if self.key is None:
            if key_file:
                raise VolumeError(f"the backup at {target} is not encrypted; leave out --key-file")
            return PLAIN
        if not key_file:
            raise VolumeError(f"the backup at {target} is encrypted; give its --key-file")
        return encryption().unlock(self.key, key_file, f"any point of the backup at {target}")


@dataclass(frozen=True)
class Claim:
    """Who may add points. The token changes with each sender, so it tells copies apart too."""

    target: str
    volume: str
    token: str

    @classmethod
    def read(cls, store: Store) -> "Claim":
        fields = _read_record(store, OWNER)
        return cls(fields["target"], fields["volume"], fields["token"])

    def write(self, store: Store) -> None:
        _write_record(store, OWNER, asdict(self))


@dataclass(frozen=True)
class Target:
    store: Store
    cipher: Cipher
    id: str

    @classmethod
    def open(cls, target: str, key_file: KeyFile | None) -> "Target":
        store = open_store(locate(target))
        try:
            marker = Marker.read(store)
            return cls(store, marker.unlock(key_file, store.name), marker.id)
        except BaseException:
            store.close()
            raise

    @classmethod
    def with_key(cls, store: Store, data_key: str | None, target_id: str) -> "Target":
        """As a volume's settings have it. Makes no request."""
        cipher = encryption()(bytes.fromhex(data_key), {}) if data_key else PLAIN
        return cls(store, cipher, target_id)

    def listing(self) -> Listing:
        listing = Listing(self.store.names())
        if not listing.names & set(MARKERS):
            raise absent(self.store.name)
        return listing

    def close(self) -> None:
        self.store.close()


def encryption() -> "type[Encryption]":
    try:
        from ftl.devices.s3.encryption import Encryption
    except ModuleNotFoundError as error:
        raise VolumeError(f"encryption needs {error.name}; {install_hint('s3')}") from None
    return Encryption


def _write_record(store: Store, name: str, fields: dict[str, Any]) -> None:
    store.put(name, _encode(fields | {"sha256": hashlib.sha256(_encode(fields)).hexdigest()}))


def _read_record(store: Store, name: str) -> dict[str, Any]:
    body = store.get(name)
    with suppress(ValueError, KeyError, TypeError, AttributeError, RecursionError):
        fields: dict[str, Any] = json.loads(body)
        if fields.pop("sha256") == hashlib.sha256(_encode(fields)).hexdigest():
            return fields
    raise BrokenError(name)


def _encode(fields: dict[str, Any]) -> bytes:
    return json.dumps(fields, sort_keys=True, separators=(",", ":")).encode()
