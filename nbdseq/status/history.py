"""What was written and healed on each of a volume's last days of service.

The clock only names a day. Its length is measured while it is served, and days are dropped by their
number, so a wrong clock bends no rate and costs no history.
"""

import math
from contextlib import suppress
from dataclasses import asdict, astuple, dataclass, field, fields, replace
from datetime import date
from typing import Any

from nbdseq import records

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

    def __add__(self, other: "Amounts") -> "Amounts":
        return Amounts(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))

    def since(self, earlier: "Amounts") -> "Amounts":
        pairs = zip(astuple(self), astuple(earlier), strict=True)
        return Amounts(*(max(0, now - then) for now, then in pairs))

    @classmethod
    def of(cls, day: dict[str, Any]) -> "Amounts":
        amounts = cls(*(day.get(each.name, 0) for each in fields(cls)))
        if not all(0 <= amount < math.inf for amount in astuple(amounts)):
            raise ValueError
        return amounts


@dataclass(frozen=True)
class History(records.Record):
    FILE = "history.json"

    #: Oldest first. Each has the keys of `Amounts`, and a `date`, which is None if it is unknown.
    days: list[dict[str, Any]] = field(default_factory=list)
    #: The file system when it was last seen mounted.
    file_system: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        """A card can spoil a file and leave it valid JSON."""
        vars(self)["days"] = [_day(_date_of(dict(day)), Amounts.of(day)) for day in self.days]
        if self.file_system is not None:
            seen = dict(self.file_system)
            sizes = (seen.get(key) for key in ("used_bytes", "free_bytes", "used_share"))
            if (
                not all(isinstance(each, int | float) for each in sizes)
                or "mount_point" not in seen
            ):
                raise ValueError

    def plus(self, amounts: Amounts, today: date) -> "History":
        days = [(_date_of(day), Amounts.of(day)) for day in self.days]
        name = today if today >= _EARLIEST else None
        if not days:
            days.append((name, Amounts()))
        last, so_far = days[-1]
        if so_far.served_seconds >= _LONGEST_SECONDS or (name and last and name > last):
            # A clock that has been behind for a whole day is believed.
            days = [(None if each and name and each >= name else each, sums) for each, sums in days]
            days.append((name, amounts))
        else:
            # It is behind at each boot of a machine that has no battery.
            is_new = name and not last and all(each < name for each, _ in days if each)
            days[-1] = (name if is_new else last, so_far + amounts)
        return replace(self, days=[_day(*day) for day in days[-_MOST_DAYS:]])


def total(days: list[dict[str, Any]]) -> Amounts:
    return sum(map(Amounts.of, days), Amounts())


def _day(name: date | None, amounts: Amounts) -> dict[str, Any]:
    return {"date": name and name.isoformat(), **asdict(amounts)}


def _date_of(day: dict[str, Any]) -> date | None:
    with suppress(KeyError, TypeError, ValueError):
        return date.fromisoformat(day["date"])
    return None
