"""Whether a volume may be given a file system."""

from ftl.engine.base import Engine


def is_blank(engine: Engine) -> bool:
    """Whether it has never held data.

    The counter remembers data that was trimmed. The map knows of data that the counter has
    forgotten in a crash or a recovery. A layout without a map is never known to be blank.
    """
    if engine.counters.client_written_bytes:
        return False
    offset = 0
    while offset < engine.size_bytes:
        for extent in engine.extents(offset, engine.size_bytes - offset):
            if not extent.hole:
                return False
            offset += extent.length
    return True
