"""What the device asks of an S3 service: four requests, each tried once, from any thread.

Names are relative to the volume's prefix. A request that failed may still take effect, even later.
No error's message holds a secret.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

#: As the condition of a `put`: there is no such object yet.
ABSENT = "*"
MOST_DELETED_AT_ONCE = 1000


class TransientError(Exception):
    """A timeout, a broken connection, throttling, or a fault of the service's own."""


class RaceError(TransientError):
    """A `put` met another request for its name, and the service has not said which one won."""


class RefusedError(Exception):
    """Asking again is no use until someone mends something, such as the credentials."""


class MissingError(Exception):
    """There is no such object, or it ends before the range asked for."""


class ConflictError(Exception):
    """The condition of a `put` does not hold."""


class Fetched(NamedTuple):
    body: bytes
    tag: str


class Listing(NamedTuple):
    names: list[str]
    #: What to pass for the next listing. None on the last.
    token: str | None


@dataclass
class Dialect:
    """What services disagree on. The probe settles it before anything is written."""

    #: Whether the tag in `If-Match` stands in quotes, as HTTP has it.
    quotes_tags: bool = True
    #: Whether a list of names to delete is guarded by `Content-MD5`, or by the newer CRC32 header.
    deletes_with_md5: bool = True


class Service(ABC):
    #: For messages.
    name: str

    def __init__(self) -> None:
        self.dialect = Dialect()

    @abstractmethod
    def get(self, name: str, span: range | None) -> Fetched:
        """The whole object, or a span of its bytes."""

    @abstractmethod
    def put(self, name: str, body: bytes | bytearray, condition: str | None) -> str:
        """Returns the new tag. The condition is `ABSENT`, or the tag of the object to replace."""

    @abstractmethod
    def listing(self, prefix: str, token: str | None) -> Listing:
        """One listing of the names that start with `prefix`."""

    @abstractmethod
    def delete(self, names: list[str]) -> None:
        """Names that do not exist are no error."""

    def close(self) -> None:  # noqa: B027
        """Release the connections."""
