"""Tries a service on a small object: finds its dialect, and whether fencing can rest on it."""

import os
from contextlib import suppress

from ftl.core.errors import VolumeError
from ftl.devices.s3.bucket import Bucket, OutageError
from ftl.devices.s3.root import TERM_SHIFT, Root
from ftl.devices.s3.service import ABSENT, ConflictError, MissingError

_REFUSES = "it refuses conditional PUTs that it should accept"


def try_service(bucket: Bucket, root: Root) -> None:
    """Leaves the bucket speaking the dialect that works, or raises `VolumeError`."""
    names: list[str] = []
    failures: list[VolumeError] = []
    for quotes_tags in True, False:
        bucket.dialect.quotes_tags = quotes_tags
        # Numbered in the coming term, so that the present owner's collector leaves it alone.
        number = (root.term + 1) << TERM_SHIFT | int.from_bytes(os.urandom(4))
        names.append(root.name_of("probe", number))
        try:
            _try_conditions(bucket, names[-1])
        except VolumeError as error:
            failures.append(error)
        else:
            _delete(bucket, names)
            return
    with suppress(OutageError):
        _delete(bucket, names)
    # A service that refuses one form and ignores the other is better described by the latter.
    raise next((error for error in failures if _REFUSES not in str(error)), failures[0])


def _try_conditions(bucket: Bucket, name: str) -> None:
    def unfit(reason: str) -> VolumeError:
        return VolumeError(f"the store at {bucket.name} cannot hold a volume: {reason}")

    try:
        first_tag = bucket.swap(name, b"first", ABSENT)
        second_tag = bucket.swap(name, b"second", first_tag)
    except ConflictError:
        raise unfit(_REFUSES) from None
    for header, condition in ("If-None-Match", ABSENT), ("If-Match", first_tag):
        with suppress(ConflictError):
            bucket.put(name, b"third", condition)
            raise unfit(f"it ignores {header} on PUT, so two servers could both write")
    with suppress(MissingError):
        if bucket.get(name, range(1, 4)) == (b"eco", second_tag):
            return
    raise unfit("a ranged GET does not return what was just written")


def _delete(bucket: Bucket, names: list[str]) -> None:
    failures = []
    for deletes_with_md5 in True, False:
        bucket.dialect.deletes_with_md5 = deletes_with_md5
        try:
            return bucket.delete(names)
        except OutageError as error:
            failures.append(error)
    raise failures[0]
