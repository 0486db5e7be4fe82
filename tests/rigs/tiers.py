"""Which cases of a long test are in the quick tier. CI runs the slow one too."""

import pytest


def quick_only(cases, *quick):
    """Parameters from names, or from a dict by name. All but the `quick` ones are marked slow."""
    by_name = cases if isinstance(cases, dict) else {name: name for name in cases}
    assert by_name.keys() >= set(quick)
    return [
        pytest.param(case, id=name, marks=() if name in quick else pytest.mark.slow)
        for name, case in by_name.items()
    ]
