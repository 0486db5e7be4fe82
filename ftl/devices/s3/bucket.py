"""Requests to the service, retried with back-off, and counted.

While a volume is being served, the bucket is patient: every failure is retried for ever, since even
a refusal ends when someone renews the credentials. At other times a refusal is final at once, and
other failures after the timeout. Once one request has run out of time, all do.
"""

import logging
import random
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from typing import TypeVar

from ftl.core.errors import VolumeError
from ftl.devices.s3.service import (
    ABSENT,
    MOST_DELETED_AT_ONCE,
    ConflictError,
    Fetched,
    MissingError,
    RaceError,
    RefusedError,
    Service,
    TransientError,
)

log = logging.getLogger(__name__)

T = TypeVar("T")

_FIRST_PAUSE_SECONDS = 0.02
_LONGEST_PAUSE_SECONDS = 2.0
#: So many failures of one request are an outage, and so is a timeout.
_OUTAGE_TRIES = 4
_COUNTS = (
    "put_requests",
    "get_requests",
    "list_requests",
    "delete_requests",
    "failed_requests",
    "uploaded_bytes",
    "downloaded_bytes",
    "deleted_objects",
)


class OutageError(VolumeError):
    """A request was given up. That says nothing about the data, so it is no `OSError`."""


class Bucket:
    def __init__(self, service: Service, timeout_seconds: float) -> None:
        self.name = service.name
        self.dialect = service.dialect
        self._service = service
        self._timeout_seconds = timeout_seconds
        self._changed = threading.Condition()
        self._impatient_since: float | None = time.monotonic()
        self._given_up: str | None = None
        self._counts = Counter(dict.fromkeys(_COUNTS, 0))
        #: The requests that are failing again and again.
        self.stuck_count = 0

    def set_patient(self, patient: bool) -> None:
        with self._changed:
            self._impatient_since = None if patient else time.monotonic()
            self._changed.notify_all()

    def give_up(self, reason: str) -> None:
        """Fail every request from now on."""
        with self._changed:
            self._given_up = self._given_up or reason
            self._changed.notify_all()

    def close(self) -> None:
        self._service.close()

    def counts(self) -> dict[str, float]:
        return dict(self._counts)

    def get(self, name: str, span: range | None = None) -> Fetched:
        fetched = self._retry("get", lambda: self._service.get(name, span))
        self._count("downloaded_bytes", len(fetched.body))
        if span is not None and len(fetched.body) != len(span):
            raise MissingError
        return fetched

    def tag_of(self, name: str) -> str:
        try:
            return self.get(name, range(1)).tag
        except MissingError:
            return ABSENT

    def put(self, name: str, body: bytes | bytearray, condition: str | None = None) -> str:
        tag = self._retry("put", lambda: self._put_once(name, body, condition))
        self._count("uploaded_bytes", len(body))
        return tag

    def swap(self, name: str, body: bytes, condition: str) -> str:
        """A conditional `put` of a body that nobody else would write. Raises `ConflictError`."""
        try:
            return self.put(name, body, condition)
        except (ConflictError, MissingError):
            pass
        # A try whose answer was lost may be what the next one ran into.
        try:
            found = self.get(name)
        except MissingError:
            raise ConflictError from None
        if found.body != body:
            raise ConflictError
        return found.tag

    def listings(self, prefix: str) -> Iterator[list[str]]:
        token: str | None = None
        while True:
            names, token = self._retry("list", lambda: self._service.listing(prefix, token))  # noqa: B023
            yield names
            if token is None:
                return

    def delete(self, names: list[str]) -> None:
        for start in range(0, len(names), MOST_DELETED_AT_ONCE):
            some = names[start : start + MOST_DELETED_AT_ONCE]
            self._retry("delete", lambda: self._service.delete(some))  # noqa: B023
            self._count("deleted_objects", len(some))

    def _put_once(self, name: str, body: bytes | bytearray, condition: str | None) -> str:
        try:
            return self._service.put(name, body, condition)
        except RaceError:
            # Trying again is right only while the condition still holds.
            if condition is not None and self.tag_of(name) != condition:
                raise ConflictError from None
            raise

    def _count(self, name: str, amount: int = 1) -> None:
        with self._changed:
            self._counts[name] += amount

    def _retry(self, kind: str, request: Callable[[], T]) -> T:
        started_at, failures, stuck = time.monotonic(), 0, False
        try:
            while not self._given_up:
                self._count(f"{kind}_requests")
                try:
                    return request()
                except (TransientError, RefusedError) as error:
                    failures += 1
                    timed_out = time.monotonic() - started_at >= self._timeout_seconds
                    if not stuck and (stuck := failures >= _OUTAGE_TRIES or timed_out):
                        self._note_stuck(1, error)
                    self._pause(error, failures, started_at)
            raise OutageError(self._given_up)
        finally:
            if stuck:
                self._note_stuck(-1)

    def _note_stuck(self, change: int, error: Exception | None = None) -> None:
        with self._changed:
            self.stuck_count += change
            if self._impatient_since is not None or self._given_up:
                return
            if self.stuck_count == change:
                log.warning("cannot use %s: %s; retrying", self.name, error)
            elif not self.stuck_count:
                log.info("%s answers again", self.name)

    def _pause(self, error: Exception, failures: int, started_at: float) -> None:
        reason = f"cannot use {self.name}: {error}"
        seconds = min(_FIRST_PAUSE_SECONDS * 2 ** min(failures - 1, 16), _LONGEST_PAUSE_SECONDS)
        with self._changed:
            self._counts["failed_requests"] += 1
            if self._impatient_since is not None:
                if isinstance(error, RefusedError):
                    raise OutageError(reason) from None
                since = max(started_at, self._impatient_since)
                if time.monotonic() - since >= self._timeout_seconds:
                    self.give_up(reason)
            if not self._given_up:
                self._changed.wait(seconds * random.uniform(0.5, 1))
