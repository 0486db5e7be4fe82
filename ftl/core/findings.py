"""What a check has found."""

from dataclasses import dataclass, field


@dataclass
class Findings:
    damaged_blocks: list[int] = field(default_factory=list)
    #: Faults in the volume's own records, one line each.
    faults: list[str] = field(default_factory=list)
    #: Those of the damaged blocks whose reads failed. They may come back.
    unreadable_blocks: list[int] = field(default_factory=list)
    #: By name, the damaged blocks of each snapshot; and those with any that are not given up yet.
    damaged_snapshots: dict[str, list[int]] = field(default_factory=dict)
    newly_damaged_snapshots: list[str] = field(default_factory=list)
    #: The addresses of damage on the device that has cost no data, and that rewriting would end.
    mendable: list[int] = field(default_factory=list)
