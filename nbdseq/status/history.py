"""What was written and healed on each of a volume's last days of service.

The clock only names a day. Its length is measured while it is served, and days are dropped by their
number, so a wrong clock bends no rate and costs no history.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from datetime import date
from typing import Any, Self

from nbdseq import records
from nbdseq.records import is_of

DAY_SECONDS = 86400
_MOST_DAYS = 60
#: A clock that says less has not been set.
_EARLIEST = date(2025, 1, 1)
#: A day on which summer time ends has 25 hours.
_LONGEST_SECONDS = DAY_SECONDS + 3600


@dataclass(frozen=True)
class Amounts:
    served_seconds: float = 0
    application_bytes: int = 0
    #: The log, the map and staging.
    nbdseq_bytes: int = 0
    #: From every program, and for how long that could be counted.
    card_bytes: int = 0
    card_seconds: float = 0
    healed_bytes: int = 0
    restored_bytes: int = 0
    #: How often the volume has stopped taking writes, because one failed.
    write_failures: int = 0

    @property
    def had_trouble(self) -> bool:
        return bool(self.healed_bytes or self.restored_bytes or self.write_failures)

    def __add__(self, other: "Amounts") -> "Amounts":
        return Amounts(**{key: value + vars(other)[key] for key, value in vars(self).items()})

    def since(self, earlier: "Amounts") -> "Amounts":
        return Amounts(**{key: max(0, now - vars(earlier)[key]) for key, now in vars(self).items()})

    @classmethod
    def of(cls, day: dict[str, Any]) -> "Amounts":
        amounts = cls(*(day.get(each.name, 0) for each in fields(cls)))
        if not all(0 <= amount < math.inf for amount in vars(amounts).values()):
            raise ValueError
        return amounts


@dataclass(frozen=True)
class History(records.Record):
    FILE = "history.json"

    #: Oldest first. Each has the keys of `Amounts`, and a `date`, which is None if it is unknown.
    days: list[dict[str, Any]] = field(default_factory=list)
    #: The file system when it was last seen mounted.
    file_system: dict[str, Any] | None = None

    @classmethod
    def of(cls, values: dict[str, Any]) -> Self:
        """A card can spoil a file and leave it valid JSON."""
        history = super().of(values)
        if history.file_system is not None:
            seen = dict(history.file_system)
            sizes = (seen.get(key) for key in ("free_bytes", "used_share"))
            if not all(is_of(each, float) for each in sizes):
                raise ValueError
        days = [_day(_date_of(day), Amounts.of(day)) for day in map(dict, history.days)]
        return replace(history, days=days)

    def plus(self, amounts: Amounts, today: date) -> "History":
        name = today.isoformat() if today >= _EARLIEST else None
        *days, day = self.days or [_day(name, Amounts())]
        last, so_far = day["date"], Amounts.of(day)
        if so_far.served_seconds < _LONGEST_SECONDS and not (name and last and name > last):
            # The clock may be behind, as it is at each boot of a machine that has no battery.
            if name and not last and not any(_is_from(each, name) for each in days):
                last = name
            return replace(self, days=[*days, _day(last, so_far + amounts)])
        # One that has been behind for a whole day is believed.
        days = [each | {"date": None} if _is_from(each, name) else each for each in self.days]
        return replace(self, days=[*days, _day(name, amounts)][-_MOST_DAYS:])


def total(days: list[dict[str, Any]]) -> Amounts:
    return sum(map(Amounts.of, days), Amounts())


def _day(name: str | None, amounts: Amounts) -> dict[str, Any]:
    return {"date": name, **vars(amounts)}


def _is_from(day: dict[str, Any], name: str | None) -> bool:
    """Whether it has that date or a later one."""
    return bool(name and day["date"] and day["date"] >= name)


def _date_of(day: dict[str, Any]) -> str | None:
    with suppress(KeyError, TypeError, ValueError):
        return date.fromisoformat(day["date"]).isoformat()
    return None
