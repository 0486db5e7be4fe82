"""When snapshots are taken, and which of them stay. Times are ages, as the ledger counts them."""

from bisect import bisect_right
from dataclasses import dataclass
from typing import NamedTuple

from ftl.core.errors import VolumeError
from nbdseq.backup.times import parse_count, unit_names

#: Of those that a volume can have. The rest are left for named ones.
MOST_SNAPSHOTS = 200


class Tier(NamedTuple):
    period_seconds: int
    periods: int

    def __str__(self) -> str:
        return f"{self.periods}{unit_names(self.period_seconds)[0]}"

    def in_words(self) -> str:
        word = unit_names(self.period_seconds)[1]
        return f"every {word} for {self.periods} {word}{'s' * (self.periods > 1)}"


@dataclass(frozen=True)
class Schedule:
    #: The shortest period first.
    tiers: tuple[Tier, ...]

    @classmethod
    def parse(cls, text: str) -> "Schedule":
        """`24h,7d` is one every hour for 24 hours, and one every day for 7 days."""
        tiers = sorted(Tier(period, count) for count, period in map(parse_count, text.split(",")))
        if len({tier.period_seconds for tier in tiers}) < len(tiers):
            raise VolumeError(f"{text!r} has a unit twice")
        if (count := sum(tier.periods for tier in tiers)) > MOST_SNAPSHOTS:
            raise VolumeError(
                f"{text!r} would keep {count} snapshots, and a schedule may keep {MOST_SNAPSHOTS}; "
                "use larger units for the older ones, as in 24h,7d,12mo"
            )
        return cls(tuple(tiers))

    def __str__(self) -> str:
        return ",".join(map(str, self.tiers))

    def in_words(self) -> str:
        return ", and ".join(tier.in_words() for tier in self.tiers)

    @property
    def period_seconds(self) -> int:
        return self.tiers[0].period_seconds

    def moment(self, age: float) -> int:
        """The last at which one was due."""
        return int(age // self.period_seconds) * self.period_seconds

    def kept(self, ages: list[float], now: float) -> set[int]:
        """The indexes of those that stay, given their rising ages.

        None is taken of an unchanged volume, so each stands for all the moments until the next.
        The state before a quiet month is therefore still there after the write that ends it.
        """
        kept = {len(ages) - 1}
        for period, count in self.tiers:
            for back in range(count):
                # The first stands in for earlier moments, or it would never become a daily one.
                kept.add(max(0, bisect_right(ages, (now // period - back) * period) - 1))
        return kept if ages else set()
