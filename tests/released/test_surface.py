"""Whatever a release offers to scripts and programs, today's code offers too.

Both are described in the same way, as a set of facts, and no released fact may be missing.
"""

import json
import re
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.nbdseq.monitor.fetch import fetch
from tests.released.probe import LATER_COMMANDS
from tests.released.releases import COMMITS, TODAY, of_releases
from tests.rigs.s3 import moto_bucket

#: Options of `serve` that between them bring out every group of figures, and a sample of each.
SET_UPS = {
    "cache": ("--cache {disk}/cache --cache-size 16M", "stopped.cache"),
    "nand": ("--device nand-fast", "stopped.nand.pages_programmed"),
    "nameless": ("--device nand-nameless", "/info.json.nand.pages_programmed"),
    "s3": ("--data {bucket}", "nbdseq_s3_upload_lag_seconds is a gauge"),
}
#: Labels whose values describe one run. Those of the others are names that queries use.
_FREE_LABELS = ("le", "id", "name", "version", "volume")


def keys(value, path):
    yield path
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from keys(inner, f"{path}.{key}")
    elif isinstance(value, list):
        for inner in value:
            yield from keys(inner, f"{path}[]")


def probed(code, later, directory):
    directory.mkdir()
    done = code.python(Path(__file__).with_name("probe.py"), *later, cwd=directory)
    for line in done.stdout.split("\n"):
        if line.startswith("["):
            command, printed = json.loads(line)
            yield from keys(printed, f"`{command}` prints ")
        else:
            yield line


def metrics(text):
    for family in text_string_to_metric_families(text):
        for sample in family.samples:
            yield f"{sample.name} is a {family.type}"
            for label, value in sample.labels.items():
                yield f"{sample.name} has the label {label}"
                if label not in _FREE_LABELS:
                    yield f"{sample.name} has {label}={value}"


def served(code, options, routes, disk, bucket, *, maintained):
    def info():
        return json.loads(code.nbdseq("info", disk / "volume", "--json").stdout)

    disk.mkdir()
    words = [word.format(disk=disk, bucket=f"{bucket}/{disk.name}") for word in options.split()]
    with code.server(disk / "volume", "--size", "8M", *words) as server:
        with server.connect() as client:
            client.write(0, b"x" * (1 << 20))
            client.flush()
            client.read(0, 4096)
        if maintained:
            code.nbdseq("snapshot", "create", disk / "volume", "a")
            code.nbdseq("check", disk / "volume")
        for route in routes:
            status, text = fetch(server.http_url, route)
            if status == 200:
                yield from keys(json.loads(text) if route.endswith(".json") else None, route)
        yield from metrics(fetch(server.http_url, "/metrics").text)
        yield from keys(info(), "served")
        server.stop()
    yield from keys(info(), "stopped")


def side_by_side(*descriptions):
    with ThreadPoolExecutor() as pool:
        return list(pool.map(set, descriptions))


#: Each release offers all that those before it do, so the default tier needs only the latest.
every_release = of_releases(*COMMITS, slow=COMMITS[:-1])


@every_release
def test_commands_flags_variables_exit_codes_and_the_api_remain(release, tmp_path):
    later = [name for name in LATER_COMMANDS if release.has_command(name)]
    released, today = side_by_side(
        probed(release, later, tmp_path / "old"), probed(TODAY, later, tmp_path / "new")
    )
    assert released >= {
        "nbdseq serve --read-only takes 0 values",
        "nbdseq create --layout partition",
        "nbdseq serve heeds NBDSEQ_METRICS_PORT",
        "nbdseq create ignores NBDSEQ_FORCE",
        "`check v/` exits 1",
        "`replay trace --size 8M --json` exits 0",
        "`info v --json` prints .size_bytes",
        "Volume.open takes read_only by name",
    }
    assert not later or released >= {
        "nbdseq mount heeds NBDSEQ_OPTIONS",
        "nbdseq grow heeds NBDSEQ_SIZE",
        "nbdseq snapshot rollback heeds NBDSEQ_KEY_FILE",
        "`snapshot create w a` exits 1 again",
        "`snapshot list w --json` prints [].freed_bytes",
        "`grow w --size 16M` exits 0",
    }
    assert sorted(released - today) == []


@every_release
@pytest.mark.parametrize(("options", "sample"), SET_UPS.values(), ids=SET_UPS)
def test_routes_json_keys_and_metrics_remain(release, options, sample, tmp_path):
    source = "".join(path.read_text() for path in release.tree.glob("nbdseq/monitor/*.py"))
    routes = set(re.findall(r'"(/[\w./]*)"', source))
    # Some figures appear only with a snapshot or after a check.
    maintained = release.has_command("snapshot") and "--device" not in options
    with ExitStack() as resources:
        bucket = resources.enter_context(moto_bucket()).data if "{bucket}" in options else None
        released, today = side_by_side(
            served(release, options, routes, tmp_path / "old", bucket, maintained=maintained),
            served(TODAY, options, routes, tmp_path / "new", bucket, maintained=maintained),
        )
    assert released >= {"/", "/healthz", "/status.json.facts", "served.server.uri", sample}
    assert sorted(released - today) == []
