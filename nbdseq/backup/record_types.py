"""A card can spoil a record and leave it valid JSON, so its fields are held to their types."""

import math
from dataclasses import dataclass, fields
from typing import Any, Self, get_args, get_origin

from nbdseq.records import Record


@dataclass(frozen=True)
class TypedRecord(Record):
    @classmethod
    def of(cls, values: dict[str, Any]) -> Self:
        check_types(record := super().of(values))
        return record


def check_types(record: Record) -> None:
    """Raises `ValueError`. For fields that are plain values, or lists or dicts of those."""
    for each in fields(record):
        if not is_of(getattr(record, each.name), each.type):
            raise ValueError(each.name)


def is_of(value: Any, kind: Any) -> bool:
    """Any finite number passes for a float."""
    if (container := get_origin(kind)) in (list, dict):
        items = value.values() if isinstance(value, dict) else value
        return isinstance(value, container) and all(is_of(x, get_args(kind)[-1]) for x in items)
    if value is not None and isinstance(0.0, kind):
        return isinstance(value, int | float) and math.isfinite(value)
    return isinstance(value, kind)
