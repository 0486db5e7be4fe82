"""What Linux counts as written to disks."""

import resource

_UNIT_BYTES = 512


def written_by_thread() -> int:
    """The bytes of the pages that this thread has made dirty, by writes or through a mapping. A
    page counts again once it has been written back. 0 if the kernel is built not to count."""
    # Not from /proc, which a server that has given up root may not read.
    return resource.getrusage(resource.RUSAGE_THREAD).ru_oublock * _UNIT_BYTES
