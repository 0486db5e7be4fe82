"""The inputs of replay: block traces, recordings of the server, and synthetic workloads.

A trace reads the same in UTF-8, UTF-16 or UTF-32, with any line ending, and with commas,
semicolons, tabs, bars or spaces between its fields. Quotes, padding, letter case, blank lines and
`#` comments make no difference. Whatever has two readings is refused, with its line and the cause.
"""

from nbdseq.traces.formats import FORMATS
from nbdseq.traces.recorder import Recorder
from nbdseq.traces.requests import FLUSH, OPERATIONS, READ, TRIM, WRITE, ZERO, Requests, TraceError
from nbdseq.traces.trace import Survey, Trace, TraceSettings
from nbdseq.traces.workloads import Workload

__all__ = [
    "FLUSH",
    "FORMATS",
    "OPERATIONS",
    "READ",
    "TRIM",
    "WRITE",
    "ZERO",
    "Recorder",
    "Requests",
    "Survey",
    "Trace",
    "TraceError",
    "TraceSettings",
    "Workload",
]
