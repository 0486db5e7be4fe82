"""What some damaged ranges belong to. All ranges here are the volume's, and rise."""

from dataclasses import dataclass, field

from nbdseq.files.spans import Range


@dataclass(frozen=True, order=True)
class DamagedFile:
    #: From the file system's root, without a leading slash, and `as_text`. A folder's ends in a
    #: slash. A file with several names is listed under each.
    path: str
    ranges: list[Range]
    #: 0 if the file system fills the volume.
    partition: int = 0


@dataclass
class Naming:
    files: list[DamagedFile] = field(default_factory=list)
    #: How many are not listed: there are too many, or their names could not be found.
    more_files: int = 0
    #: The file system's own records.
    metadata: list[Range] = field(default_factory=list)
    #: What nothing would read before writing it.
    free: list[Range] = field(default_factory=list)
    unknown: list[Range] = field(default_factory=list)
    #: Why the answer is not complete, as a clause.
    reason: str | None = None


def as_text(name: bytes) -> str:
    r"""On one line, and different for any two names: `\xNN` is a byte, and `\\` a backslash."""
    letters = name.replace(b"\\", b"\\\\").decode(errors="backslashreplace")
    return "".join(
        letter if letter.isprintable() else "".join(f"\\x{byte:02x}" for byte in letter.encode())
        for letter in letters
    )
