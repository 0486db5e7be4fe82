"""Every kind of volume keeps its promises through 2,000 cuts or more, all told."""

import math
import os
import subprocess
import sys
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from tests.crash.kinds import KILL_AND_COPY, KINDS
from tests.crash.simulator import Run
from tests.crash.soak import plan
from tests.rigs.tiers import quick_only

CUTS = 2000
#: However light its weight, a kind gets a short run and a long one.
_LEAST_CUTS = 30
_SLOW = [name for name, kind in KINDS.items() if kind.snapshots and kind.weight < 4]
_EVERYTHING = [name for name, kind in KINDS.items() if kind.damage]
_SLOW = [name for name in _SLOW if name not in _EVERYTHING]
_USUAL = [name for name in KINDS if name not in (*_SLOW, *_EVERYTHING, "shipped-400M")]
_QUICK = ("log-least", "log-on-host-compressed", "snapshots", "deltas", "shipped", "log-cached")
_QUICK += ("parity",)


@pytest.mark.parametrize("name", quick_only(_USUAL, *_QUICK, "direct", "partition", "nameless"))
def test_promises_hold(name):
    kind = KINDS[name]
    runs = [run for run in plan(CUTS, _USUAL) if run[0] == name]
    if len(runs) == 1:
        cuts = max(math.ceil(runs[0][2] / 2), min(_LEAST_CUTS, int(kind.weight * 60) + 2))
        runs = [(name, 0, cuts), (name, 1, cuts)]
    tally = sum((Run(*run).play() for run in runs), Counter())
    assert tally["cuts"] == sum(cuts for _, _, cuts in runs)
    assert bool(tally["during growth"]) or name != "log-growing"
    assert bool(tally["during defrag"]) or name != "log-defrag-least"
    assert bool(tally["during cleaning"]) or name != "shipped"
    assert bool(tally["after a delta"]) or name != "deltas"
    assert bool(tally["after healing"]) or name != "parity"
    if name == "log-least":
        moments = ["cleaning", "a checkpoint", "recovery", "rebuild"]
        wanted = [f"during {moment}" for moment in moments] + [cut.name for cut in kind.cuts]
        wanted += ["at half copied", "at half written", "at commit", "at sync", "chained"]
        wanted += ["rebuilt twice"]
        assert [what for what in wanted if not tally[what]] == []


def test_cuts_reach_deletions_and_rollbacks():
    tallies = (Run("snapshots", seed, 44, quick=True).play() for seed in (2, 4, 5, 7, 8, 10))
    assert any(tally["during a deletion"] and tally["during a rollback"] for tally in tallies)


@pytest.mark.parametrize(
    "name, cuts",
    [
        ("everything-deltas", 60),
        pytest.param("everything", 60, marks=pytest.mark.slow),
        pytest.param("everything-on-host", 50, marks=pytest.mark.slow),
        pytest.param("everything-shipped", 40, marks=pytest.mark.slow),
    ],
)
def test_promises_hold_with_every_feature_in_one_run(name, cuts):
    wanted = ["with snapshots", "after growth", "during defrag", "after cleaning", "chained"]
    wanted += ["with frames", "damaged hole map", "after damage", "during rebuild"]
    # Parity mends whatever one damaged block held.
    wanted += ["after healing" if KINDS[name].settings.parity else "forced"]
    wanted += ["after a delta"] * KINDS[name].echoes
    tallies = (Run(name, seed, cuts).play() for seed in (1, 2, 4, 5, 7))
    assert any(all(tally[what] for what in wanted) for tally in tallies)


def test_promises_hold_under_rot_and_repairs_with_every_feature():
    wanted = ["with rot", "after healing", "during repair", "at half written", "during rebuild"]
    wanted += ["with snapshots", "after growth", "during defrag", "after cleaning", "after a delta"]
    tallies = (Run("everything-parity", seed, 60).play() for seed in range(14, 24))
    assert any(all(tally[what] for what in wanted) for tally in tallies)


@pytest.mark.parametrize("name", ["log-least", "partition", "nameless"])
def test_a_copy_of_a_killed_volume_has_every_acknowledged_write(name, monkeypatch):
    monkeypatch.setitem(KINDS, name, replace(KINDS[name], cuts=(KILL_AND_COPY,)))
    assert Run(name, 1, 40, quick=True).play()[KILL_AND_COPY.name] == 40


@pytest.mark.slow
def test_promises_hold_on_a_full_volume_made_with_no_options():
    assert Run("shipped-400M", 1, 4, quick=True).play()["cuts"] == 4


@pytest.mark.slow
@pytest.mark.parametrize("name", _SLOW)
def test_promises_hold_with_snapshots_in_other_surroundings(name):
    assert Run(name, 1, 15).play()["with snapshots"]


@pytest.mark.slow
def test_a_seed_gives_the_same_run_in_any_process():
    """With other hashes, other addresses, and none of NumPy's code for particular processors."""
    program = (
        "from tests.crash.simulator import Run\n"
        "for seed in range(8):\n"
        "    print(sorted(Run('log-small-map-cache', seed, 12, quick=True).play().items()))"
    )
    extensions = " ".join(np.show_config("dicts")["SIMD Extensions"].get("found", []))
    changes = [
        {"PYTHONHASHSEED": "1"},
        {"PYTHONHASHSEED": "2", "PYTHONMALLOC": "malloc", "NPY_DISABLE_CPU_FEATURES": extensions},
    ]
    first, second = (
        subprocess.check_output(
            [sys.executable, "-c", program], cwd=Path(__file__).parents[2], env=os.environ | change
        )
        for change in changes
    )
    assert first.count(b"'cuts', 12") == 8 and first == second
