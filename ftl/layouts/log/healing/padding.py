"""Gives the open segments their parity before they are full, with appends that have no blocks."""

from ftl.layouts.log.core.log import Log


def lacks_trailers(log: Log) -> bool:
    return any(head.lacks_trailer for head in log.space.heads.all())


def end_stripes(log: Log) -> bool:
    """Of all open segments. False if the room is needed for other things."""
    return not lacks_trailers(log) or log.pad(None)


def close_early(log: Log, segments: list[int]) -> bool:
    """Pad those of them that are open to their ends. They are closed once that is written. False
    while the cleaner counts on their room."""
    heads = log.space.heads
    if not any(head.segment in segments for head in heads.all()):
        return True
    return log.space.can_spare_heads() and log.pad(segments)
