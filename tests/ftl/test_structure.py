"""The parts of the engine and of the layouts stay separate."""

import importlib
import inspect
import pkgutil
import re
from graphlib import TopologicalSorter
from pathlib import Path

import grimp

import ftl.engine
import ftl.layouts

MOST_COLLABORATORS = 8
#: Plain records of data, which call nothing that they are given.
RECORDS = {"Counters", "_Round"}


def classes():
    for package in (ftl.engine, ftl.layouts):
        for found in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            module = importlib.import_module(found.name)
            for _, each in inspect.getmembers(module, inspect.isclass):
                if each.__module__ == found.name:
                    yield each


def test_no_class_takes_many_collaborators():
    counts = {
        each.__name__: len(inspect.signature(each.__init__).parameters) - 1 for each in classes()
    }
    assert counts["Log"] > 1
    assert {name for name, count in counts.items() if count > MOST_COLLABORATORS} <= RECORDS


def test_the_common_engine_knows_nothing_of_survivors_or_snapshots():
    sources = [*Path(ftl.engine.__file__).parent.glob("*.py")]
    knowing = [
        path.name for path in sources if re.search("survivor|snapshot", path.read_text(), re.I)
    ]
    assert sources and not knowing


def test_no_modules_import_each_other():
    """Imports that are only for type checking count too."""
    graph = grimp.build_graph("ftl", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert len([*TopologicalSorter(imports).static_order()]) == len(imports) > 100
