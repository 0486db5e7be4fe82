"""What nbdseq requires of the machine that it runs on."""

import sys

from ftl.core.errors import VolumeError


def require_64_bits() -> None:
    """The map's file is mapped into memory whole, and sizes do not fit a 32-bit word."""
    if sys.maxsize < 1 << 32:
        raise VolumeError(
            "a 64-bit system and a 64-bit Python are required, and this one is 32-bit"
        )
