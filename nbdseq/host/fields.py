"""Plain data that processes of different releases pass to each other.

These would be dataclasses, but importing those costs each keeper more than a MiB.
"""

from collections.abc import Mapping
from typing import Any, Self, dataclass_transform


@dataclass_transform()
class Fields:
    """A subclass annotates its fields. Their defaults are shared, and so must be immutable."""

    def __init__(self, *values: Any, **named: Any) -> None:
        kind = type(self)
        names = list(kind.__annotations__)
        given = dict(**dict(zip(names[: len(values)], values, strict=True)), **named)
        for name in names:
            setattr(self, name, given.pop(name) if name in given else getattr(kind, name))
        if given:
            raise TypeError(f"{kind.__name__} has no field {next(iter(given))}")

    @classmethod
    def of(cls, fields: Mapping[str, Any]) -> Self:
        """Leaves out the fields of a later release."""
        return cls(**{key: value for key, value in fields.items() if key in cls.__annotations__})

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({vars(self)})"
