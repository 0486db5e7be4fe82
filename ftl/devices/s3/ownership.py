"""Becoming the one writer of a volume: by creating it, by going on with it, or by taking it over.

Each way first tries whether the service keeps the promises that fencing rests on, and ends by
replacing the root. The spool learns a root's stamp before the bucket does, so after any crash the
root in the bucket is one the spool knows, unless someone else has written since.
"""

import dataclasses
from contextlib import suppress

from ftl.core.errors import VolumeError
from ftl.devices.s3.bucket import Bucket
from ftl.devices.s3.inventory import Inventory, Named
from ftl.devices.s3.key_file import KeyFile
from ftl.devices.s3.probe import try_service
from ftl.devices.s3.root import ROOT_NAME, TERM_SHIFT, Root, age_of, encryption, is_root, read_root
from ftl.devices.s3.service import ABSENT, ConflictError, MissingError
from ftl.devices.s3.spool import Spool

_CLAIM_TRIES = 20


def vacancy(bucket: Bucket, root: Root, *, force: bool) -> str:
    """Refuse a place where this new volume cannot go. Returns the condition for `found`."""
    occupied = any(_counts(name) for names in bucket.listings("") for name in names)
    try:
        body, condition = bucket.get(ROOT_NAME) if occupied else (b"", ABSENT)
    except MissingError:
        body, condition = b"", ABSENT
    if condition != ABSENT and not is_root(body):
        raise VolumeError(
            f"{bucket.name} holds someone else's object named {ROOT_NAME}; choose another prefix"
        )
    if occupied and not force:
        if body:
            raise VolumeError(
                f"{bucket.name} already holds a volume; run nbdseq recover to use it, "
                "or add --force to overwrite it"
            )
        raise VolumeError(f"{bucket.name} is not empty; choose another prefix, or add --force")
    try_service(bucket, root)
    return condition


def found(bucket: Bucket, spool: Spool, root: Root, condition: str) -> Inventory:
    """Begin an empty volume, and delete the objects of any earlier one."""
    try:
        inventory = _begin_term(bucket, spool, root, condition)
    except ConflictError:
        raise VolumeError(f"another server is writing to {bucket.name}") from None
    for names in bucket.listings(""):
        old = [
            name for name in names if (named := Named.parse(name)) and named.volume != root.volume
        ]
        # Had someone created a third volume meanwhile, the listing would hold its objects too.
        if old and inventory.is_current():
            bucket.delete(old)
    return inventory


def look(bucket: Bucket, spool: Spool, key_file: KeyFile | None = None) -> Inventory:
    """For reading. Changes nothing."""
    root, tag = read_root(bucket, key_file)
    _refuse_stale(bucket, spool, root)
    return Inventory(bucket, root, tag)


def claim(
    bucket: Bucket, spool: Spool, key_file: KeyFile | None = None, *, takes_over: bool = False
) -> Inventory:
    """Fence whoever wrote before. The spool must be current, or else new if it `takes_over`."""
    for attempt in range(_CLAIM_TRIES):
        root, tag = read_root(bucket, key_file)
        if not takes_over or root.volume != spool.volume:
            _refuse_stale(bucket, spool, root)
        if not attempt:
            try_service(bucket, root)
            if takes_over:
                # A busy owner has moved on meanwhile.
                continue
        with suppress(ConflictError):
            return _begin_term(bucket, spool, root, tag)
    raise VolumeError(f"another server keeps changing {bucket.name}; stop it, and try again")


def begin_term(spool: Spool, inventory: Inventory) -> None:
    """`claim`, after a look and a trial of the service. `ConflictError` says it is outdated."""
    present = inventory.root.stamp
    inventory.begin_term(lambda stamp: spool.expect(stamp, present))
    spool.confirm(inventory.root.stamp)


def discord(name: str, spool: Spool, root: Root) -> tuple[str, str]:
    """Why a spool of this volume does not continue the root, and what can be done."""
    ours = age_of(spool.stamps[0]) if spool.stamps else None
    theirs = age_of(root.stamp)
    terms = [label.version >> TERM_SHIFT for label in spool.labels.values()]
    term = ours[0] if ours else max(terms, default=0)
    if root.term < term or (ours and theirs and theirs < ours):
        return (
            f"{name} is out of date: it has been put back to an earlier state",
            "restore its latest state, or run nbdseq recover to see what going back would cost",
        )
    if ours and theirs and root.term == term and theirs > ours:
        fact = f"this directory is out of date: it is an earlier copy of the one that used {name}"
        return fact, "use that one, or run nbdseq recover to catch up"
    fact = f"this directory is out of date: another one has taken over {name}"
    if not ours or root.term == term:
        fact += ", unless the bucket has been put back to an earlier state"
    return fact, "run nbdseq recover to take it back"


def rewrap(bucket: Bucket, spool: Spool, old: KeyFile, new: KeyFile) -> None:
    """Lock the data key with another key file. One PUT does it, so one of the two always works."""
    root, tag = read_root(bucket, old)
    _refuse_stale(bucket, spool, root)
    assert isinstance(root.cipher, encryption())
    root = dataclasses.replace(root, cipher=root.cipher.rewrapped(new))
    try_service(bucket, root)
    try:
        _begin_term(bucket, spool, root, tag)
    except ConflictError:
        raise VolumeError(f"another server is writing to {bucket.name}") from None


def _counts(name: str) -> bool:
    """Not the prefix itself, which a console's "create folder" leaves, nor a forgotten probe."""
    return bool(name) and not (Named.parse(name) and "/probe-" in name)


def _refuse_stale(bucket: Bucket, spool: Spool, root: Root) -> None:
    if root.volume != spool.volume:
        raise VolumeError(f"{bucket.name} now holds another volume")
    if root.stamp not in spool.stamps:
        raise VolumeError("; ".join(discord(bucket.name, spool, root)))


def _begin_term(bucket: Bucket, spool: Spool, old: Root, condition: str) -> Inventory:
    begin_term(spool, inventory := Inventory(bucket, old, condition))
    return inventory
