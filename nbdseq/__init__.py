"""An NBD server that turns random writes into sequential ones.

These two names are the Python API. Everything else in `nbdseq`, `ftl` and `wal` is internal.
"""

from typing import TYPE_CHECKING

from ftl.core.errors import VolumeError

__all__ = ["Volume", "VolumeError"]

if TYPE_CHECKING:
    from ftl.volume.api import Volume
else:

    def __getattr__(name):
        """The engine is loaded on first use, so that `__main__` can say how."""
        if name != "Volume":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from ftl.volume.api import Volume

        return Volume

    def __dir__():
        return sorted({*globals(), *__all__})
