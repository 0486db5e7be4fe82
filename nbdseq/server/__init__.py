"""Serves one engine to NBD clients, on a running uvloop loop."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from nbdseq.server.server import Server
    from nbdseq.server.settings import Limits, Listen, Tls
    from nbdseq.server.shared import Recorder
    from nbdseq.server.stats import LATENCY_BOUNDS_SECONDS, CommandStats, Stats
else:

    def __getattr__(name):
        """Loaded on first use, since a keeper needs only `doors`."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from nbdseq.server import server, settings, shared, stats

        modules = server, settings, shared, stats
        return next(getattr(module, name) for module in modules if hasattr(module, name))


__all__ = [
    "LATENCY_BOUNDS_SECONDS",
    "CommandStats",
    "Limits",
    "Listen",
    "Recorder",
    "Server",
    "Stats",
    "Tls",
]
