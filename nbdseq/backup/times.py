"""Times and durations as people type them, and the point that a time means."""

import re
from contextlib import suppress
from datetime import UTC, datetime, time, timedelta

from ftl.core.errors import VolumeError
from nbdseq.backup.points import Point

_UNITS = {
    "s sec secs second seconds": 1,
    "m min mins minute minutes": 60,
    "h hr hrs hour hours": 3600,
    "d day days": 86400,
    "w week weeks": 7 * 86400,
    "mo month months": 30 * 86400,
    "y year years": 365 * 86400,
}
_SECONDS = {word: seconds for words, seconds in _UNITS.items() for word in words.split()}
_AMOUNT = re.compile(r"([0-9]{1,9}(?:[.,][0-9]{1,2})?|an?(?= )) ?([a-z]+)(?:,? (?:and )?)?")
_MOMENT = re.compile(
    r"(?:(today|yesterday)|([0-9]{4})[-/.]([0-9]{1,2})[-/.]([0-9]{1,2}))?(?:t|_|,? (?:at )?)?"
    r"(?:([0-9]{1,2}):([0-9]{2})(?::([0-9]{2})(?:[.,]([0-9]{1,9}))?)? ?(am|pm)?"
    r" ?(z|utc|gmt|[+-][0-9]{2}(?::?[0-9]{2})?)?)?"
)
_MOST_SECONDS = 100 * 365 * 86400


def parse_duration(text: str) -> float:
    """Turn `90s`, `1h30m` or `2 days` into seconds."""
    words = _tidy(text)
    amounts = _AMOUNT.findall(words)
    if not amounts or _AMOUNT.sub("", words) or any(unit not in _SECONDS for _, unit in amounts):
        raise VolumeError(f"{text!r} is not a duration: write it like 30s, 5m, 12h or 30d")
    seconds = sum(
        (1.0 if count.isalpha() else float(count.replace(",", "."))) * _SECONDS[unit]
        for count, unit in amounts
    )
    if seconds > _MOST_SECONDS:
        raise VolumeError(f"{text!r} is longer than a hundred years")
    return float(seconds)


def parse_count(text: str) -> tuple[int, int]:
    """Turn `24h` into 24 and the seconds of an hour."""
    found = re.fullmatch(r"([0-9]{1,9}) ?([a-z]+)", _tidy(text))
    if not (found and int(found[1]) and found[2] in _SECONDS):
        raise VolumeError(f"{text!r} is not a count with a unit: write it like 24h, 7d or 6mo")
    return int(found[1]), _SECONDS[found[2]]


def unit_names(seconds: int) -> tuple[str, str]:
    """The letters and the word for one of `parse_count`'s units."""
    words = next(words for words, length in _UNITS.items() if length == seconds).split()
    return words[0], words[-2]


def format_duration(seconds: float) -> str:
    for unit in "dhm":
        if seconds >= _SECONDS[unit] and not seconds % _SECONDS[unit]:
            return f"{seconds / _SECONDS[unit]:.0f}{unit}"
    return f"{seconds:.10g}s"


def parse_time(text: str, now: datetime | None = None) -> datetime | None:
    """None means the newest point. A time without a zone is local."""
    words, now = _tidy(text), now or datetime.now(UTC)
    if words in ("now", "latest"):
        return None
    with suppress(ValueError, OverflowError, OSError, VolumeError):
        if words.endswith(" ago"):
            return now - timedelta(seconds=parse_duration(words.removesuffix(" ago")))
        if words and (found := _MOMENT.fullmatch(words)):
            return _moment(found, now.astimezone())
        if re.fullmatch(r"@[0-9]+(\.[0-9]+)?", words):
            return datetime.fromtimestamp(float(words[1:]), UTC)
        return datetime.fromisoformat(words.upper()).astimezone()
    raise VolumeError(
        f"{text!r} is not a time: write it like 2026-12-24 18:00, yesterday 18:00 or 2h ago"
    )


def choose(points: list[Point], at: str | None, target: str) -> Point:
    """The last one that was made no later than that."""
    moment = None if at is None else parse_time(at)
    if not points:
        raise VolumeError(f"the backup at {target} has no point yet")
    if moment is None:
        return points[-1]
    # In the hour that repeats when summer time ends, a time from the list must mean its point.
    if len(named := [point for point in points if str(point) == _tidy(at or "")]) == 1:
        return named[0]
    if not (earlier := [point for point in points if point.time <= moment]):
        first = min(points, key=lambda point: point.time)
        raise VolumeError(f"{target} has no point as old as {at!r}; its oldest is of {first}")
    return max(earlier, key=lambda point: (point.time, point.number))


def _tidy(text: str) -> str:
    return " ".join(re.sub("[\u2010-\u2015\u2212]", "-", text).lower().split())


def _moment(found: re.Match[str], now: datetime) -> datetime:
    word, year, month, day, hour, minute, second, fraction, half, zone = found.groups("")
    if word == "yesterday" and not hour:
        return now - timedelta(days=1)
    date = datetime(int(year), int(month), int(day)) if year else now
    date -= timedelta(days=word == "yesterday")
    hours = int(hour or 0)
    if half:
        if not 1 <= hours <= 12:
            raise ValueError
        hours = hours % 12 + 12 * (half == "pm")
    clock = time(hours, int(minute or 0), int(second or 0), int(fraction[:6].ljust(6, "0")))
    typed = datetime.combine(date.date(), clock).isoformat()
    return datetime.fromisoformat(typed + ("Z" if zone.isalpha() else zone)).astimezone()
