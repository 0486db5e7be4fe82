"""Volumes that a release wrote open with today's code, which is used only as a user would."""

from contextlib import ExitStack
from dataclasses import dataclass

import pytest

from nbdseq import Volume
from nbdseq.cli import main
from tests.released.model import BLOCK_BYTES, Model, copy_data
from tests.released.releases import COMMITS, FIRST, TODAY, Code, of_releases
from tests.rigs.commands import wait_until
from tests.rigs.s3 import moto_bucket
from tests.rigs.tiers import quick_only


@dataclass(frozen=True)
class Kind:
    #: "{disk}" stands for the directory that holds the volume, and "{bucket}" for a new bucket.
    options: str = ""
    data: str = "{disk}/volume/data"
    cleans: bool = True
    recovers: bool = True
    size_bytes: int = 8 << 20


KINDS = {
    "log": Kind(),
    "partition": Kind("--layout partition", recovers=False),
    "direct": Kind("--layout direct", cleans=False),
    "nameless": Kind("--device nand-nameless", cleans=False),
    "nand-page": Kind("--device nand-page"),
    "nand-fast": Kind("--device nand-fast"),
    "outside": Kind("--data {disk}/outside", data="{disk}/outside"),
    "cached": Kind("--cache {disk}/cache --cache-size 16M"),
    "s3": Kind(
        "--data {bucket} --segment-size 64K --spare 40% --s3-interval 0.1",
        data="{bucket}",
        # Each piece that is read back costs a request.
        size_bytes=1 << 20,
    ),
}


def age(server, kind, model):
    """Fill the volume, change it until it has been cleaned, and leave some changes unflushed."""
    with server.connect() as client:
        for offset in range(0, kind.size_bytes, 1 << 20):
            model.write(client, offset, 1 << 20)

        def cleaned():
            model.churn(client, kind.size_bytes >> 18)
            model.flush(client)
            return not kind.cleans or server.moved_bytes()

        wait_until(cleaned, "cleaning")
        # Short reads out of order are what a cache keeps.
        for offset in reversed(range(0, kind.size_bytes, 1 << 17)):
            client.read(offset, BLOCK_BYTES)
        model.churn(client, 2)
        model.flush(client)
        wait_until(lambda: not server.metrics().get("nbdseq_s3_upload_lag_seconds"), "the upload")
        model.churn(client, 3)


def nbdseq(*arguments):
    return main([str(argument) for argument in arguments])


@of_releases(*COMMITS, slow=COMMITS[1:])
@pytest.mark.parametrize("ending", quick_only(["stopped", "killed"], "killed"))
@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
def test_a_released_volume_opens(release, kind, ending, tmp_path):
    path, model = tmp_path / "volume", Model(kind.size_bytes)
    with ExitStack() as resources:
        bucket = resources.enter_context(moto_bucket()) if kind.data == "{bucket}" else None
        places = {"disk": tmp_path, "bucket": bucket and bucket.data}
        options = [option.format(**places) for option in kind.options.split()]
        with release.server(path, "--size", kind.size_bytes, *options) as server:
            age(server, kind, model)
            server.stop() if ending == "stopped" else server.kill()

        if kind.recovers:
            copy = copy_data(kind.data.format(**places), bucket, tmp_path)
            assert nbdseq("recover", tmp_path / "rebuilt", "--data", copy) == 0
            assert nbdseq("check", tmp_path / "rebuilt") == 0
            with Volume.open(tmp_path / "rebuilt") as volume:
                image = volume.read(0, kind.size_bytes)
            assert not model.wrong_blocks(image, unflushed_may_be_lost=ending == "killed")

        assert nbdseq("check", path) == 0
        # With the same options, as a service has after an upgrade.
        with TODAY.server(path, "--size", kind.size_bytes, *options) as server:
            with server.connect() as client:
                assert client.size_bytes == kind.size_bytes
                assert not model.wrong_blocks(client.read(0, kind.size_bytes))
                model.churn(client, kind.size_bytes >> 18)
            server.stop()
        assert nbdseq("check", path) == 0
        with Volume.open(path) as volume:
            assert not model.wrong_blocks(volume.read(0, kind.size_bytes))


@of_releases(*COMMITS)
def test_what_a_killed_server_left_in_memory_does_not_undo_a_releases_writes(release, tmp_path):
    path, options = tmp_path / "volume", ("--size", "1M", "--compression=off", "--parity=off")
    for code, block in (TODAY, b"t" * BLOCK_BYTES), (release, b"r" * BLOCK_BYTES):
        with code.server(path, *options * (code is TODAY)) as server, server.connect() as client:
            client.write(0, block)
            server.kill()
    with Volume.open(path) as volume:
        assert volume.read(0, BLOCK_BYTES) == block


@of_releases(FIRST)
def test_a_release_runs_its_own_code_or_none(release, tmp_path):
    script = tmp_path / "origins.py"
    script.write_text(
        "import sys, nbdseq.cli\n"
        "for name, module in sys.modules.items():\n"
        "    if name.split('.')[0] in ('nbdseq', 'ftl', 'wal'):\n"
        "        print(module.__file__)\n"
    )
    origins = release.python(script).stdout.splitlines()
    assert origins and all(origin.startswith(f"{release.tree}/") for origin in origins)
    assert not Code(tmp_path).python(script, status=1).stdout


@of_releases(FIRST)
@pytest.mark.parametrize("name", ["log", pytest.param("s3", marks=pytest.mark.slow)])
def test_a_released_volume_grows_and_is_then_refused_by_name(release, name, tmp_path):
    kind, path = KINDS[name], tmp_path / "volume"
    model = Model(kind.size_bytes)
    with ExitStack() as resources:
        bucket = resources.enter_context(moto_bucket()) if name == "s3" else None
        places = {"disk": tmp_path, "bucket": bucket and bucket.data}
        options = kind.options.format(**places).split()
        with release.server(path, "--size", kind.size_bytes, *options) as server:
            age(server, kind, model)
        assert nbdseq("grow", path, "--size", 2 * kind.size_bytes) == 0
        model.image += bytes(kind.size_bytes)
        with Volume.open(path) as volume:
            model.write(volume, kind.size_bytes, 100 * BLOCK_BYTES)
        assert "'growth'" in release.nbdseq("check", path, status=2).stderr
        copy = copy_data(kind.data.format(**places), bucket, tmp_path)
        assert nbdseq("recover", tmp_path / "rebuilt", "--data", copy) == 0
        with Volume.open(tmp_path / "rebuilt") as volume:
            assert not model.wrong_blocks(volume.read(0, volume.size_bytes))
