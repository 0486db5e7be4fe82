"""Where a volume's objects are, and how they are sent there."""

import re
from dataclasses import dataclass

from ftl.core.errors import VolumeError
from ftl.core.units import GIB
from ftl.devices.s3.key_file import KeyFile

#: How many requests at once fetch data before it is read.
FETCHES_AHEAD = 8
_SCHEME = "s3://"
_BUCKET = re.compile(r"[A-Za-z0-9._-]{1,255}")
#: Names have at most 1024 bytes, and ours add fewer than 100 to the prefix.
_MOST_PREFIX_BYTES = 900
_MOST_UPLOADS = 64
_MOST_SECONDS = 86400


@dataclass(frozen=True)
class S3Settings:
    """May differ each time a volume is opened."""

    spool_bytes: int = GIB
    #: The most that the bucket lags behind the spool, while the service keeps up.
    interval_seconds: float = 10.0
    uploads: int = 8
    #: How long a request may be silent, and how long a start or a stop waits out an outage.
    timeout_seconds: float = 20.0
    #: For an encrypted volume, and no other.
    key_file: KeyFile | None = None

    def __post_init__(self) -> None:
        if self.spool_bytes <= 0:
            raise VolumeError("the spool needs a size above zero")
        if not 1 <= self.uploads <= _MOST_UPLOADS:
            raise VolumeError(f"there can be 1 to {_MOST_UPLOADS} uploads, not {self.uploads}")
        for name, seconds in ("interval", self.interval_seconds), ("timeout", self.timeout_seconds):
            if not 0.1 <= seconds <= _MOST_SECONDS:
                raise VolumeError(
                    f"the S3 {name} must be from 0.1 to {_MOST_SECONDS} seconds, not {seconds:g}"
                )


@dataclass(frozen=True)
class Location:
    bucket: str
    #: Empty, or ending in a slash.
    prefix: str

    @classmethod
    def parse(cls, data: str | None) -> "Location | None":
        """None if `data` is no S3 address. Errors do not quote it: it may hold a secret."""
        if data is None or not data.lower().startswith(_SCHEME):
            return None
        bucket, _, prefix = data[len(_SCHEME) :].partition("/")
        if ":" in bucket or "@" in bucket:
            raise VolumeError(
                "write the address as s3://BUCKET/PREFIX; the endpoint and the credentials go "
                "in AWS_ENDPOINT_URL, AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
            )
        if not _BUCKET.fullmatch(bucket):
            raise VolumeError("s3:// must be followed by the name of a bucket")
        parts = [part for part in prefix.split("/") if part]
        if not prefix.isprintable() or {".", ".."} & set(parts):
            raise VolumeError("an S3 prefix must be printable, and have no part named . or ..")
        if len(prefix.encode()) > _MOST_PREFIX_BYTES:
            raise VolumeError(f"an S3 prefix can have at most {_MOST_PREFIX_BYTES} bytes")
        return cls(bucket, "".join(f"{part}/" for part in parts))

    def __str__(self) -> str:
        return f"{_SCHEME}{self.bucket}/{self.prefix}".rstrip("/")
