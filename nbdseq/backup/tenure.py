"""A sender's right to its target: that it is the right one, and that no other volume has it."""

import os
from contextlib import suppress

from ftl.core.errors import VolumeError
from nbdseq.backup.objects import StoredPoint
from nbdseq.backup.rounds import Call
from nbdseq.backup.settings import Settings
from nbdseq.backup.stores import MARKERS, BrokenError
from nbdseq.backup.target import Claim, Marker, Target


class Tenure:
    def __init__(self, call: Call, settings: Settings, target: Target) -> None:
        self._call, self._settings, self._target = call, settings, target
        self._tokens = settings.tokens
        self._token: str | None = None
        self._is_renewed = False

    def check(self) -> None:
        """One request, while all is well."""
        store, volume = self._target.store, self._settings.volume
        try:
            claim = Claim.read(store)
        except BrokenError:
            claim = Claim(Marker.read(store).id, volume, self._tokens[-1])
            if claim.target == self._target.id and last_writer(self._target) in (None, volume):
                claim.write(store)
            else:
                claim = Claim(claim.target, "", "")
        if claim.target != self._target.id:
            raise VolumeError(
                f"{store.name} now holds another backup than the one that was set; "
                "bring that one back, or run nbdseq backup set"
            )
        if claim.volume == volume and claim.token not in self._tokens:
            raise VolumeError(
                f"another copy of this volume has backed up to {store.name} since; "
                "to have this one do so instead, run nbdseq backup set"
            )
        if claim.token not in self._tokens:
            raise VolumeError(
                f"another volume has taken over {store.name}; "
                "give this one a new target with nbdseq backup set"
            )
        self._token = claim.token

    def renew(self) -> None:
        """Before a sender's first write. Any copy of the volume is left with an outdated token."""
        if self._is_renewed:
            return
        self.check()
        assert self._token
        # The directory has the new one first, and keeps the old, since the target may not get it.
        tokens = [self._token, os.urandom(16).hex()]
        self._tokens = tokens if self._call("remember", tokens=tokens)[0]["saved"] else tokens[:1]
        store = self._target.store
        Claim(self._target.id, self._settings.volume, self._tokens[-1]).write(store)
        for name in MARKERS:
            try:
                Marker.read(store, (name,))
            except BrokenError:
                Marker.read(store).write(store, (name,))
        self._is_renewed = True


def last_writer(target: Target) -> str | None:
    """The volume of the newest point that can be read."""
    for point in reversed(target.listing().points):
        with suppress(BrokenError):
            return StoredPoint(target, point).header.volume
    return None
