"""A released volume that has used every feature of the format at once opens whole."""

import json
from contextlib import ExitStack
from dataclasses import dataclass

import pytest

from nbdseq import Volume
from tests.nbdseq.cli.running import succeeds
from tests.released.model import BLOCK_BYTES, Model, copy_data
from tests.released.releases import COMMITS, TODAY, of_releases
from tests.rigs.commands import run, wait_until
from tests.rigs.needs import need_programs
from tests.rigs.s3 import moto_bucket

SIZE_BYTES = 1 << 20
GROWN_BYTES = 2 << 20
#: With room for the snapshots, and segments enough to clean.
SHAPE = ("--size", SIZE_BYTES, "--spare", "75%", "--segment-size", "64K")


@dataclass
class History:
    model: Model
    #: What each snapshot holds, oldest first.
    snapshots: dict


def force_cleaning(client, model):
    """A lasting block in every segment leaves the cleaner no empty one."""
    for offset in range(SIZE_BYTES, GROWN_BYTES, BLOCK_BYTES):
        model.write(client, offset, BLOCK_BYTES)
        model.write(client, 0, 16 * BLOCK_BYTES)
        model.flush(client)


def live_through(release, path, options, key, ending):
    """Two codecs, a rollback, a deletion, growth and cleaning, and changes left unflushed."""
    model, snapshots = Model(SIZE_BYTES), {}

    def change_and_keep(client, name):
        model.churn(client, 3)
        model.flush(client)
        release.nbdseq("snapshot", "create", path, name)
        snapshots[name] = bytes(model.image)

    with release.server(path, *options, *key, "--compression", "lz4") as server:
        with server.connect() as client:
            for offset in range(0, SIZE_BYTES, SIZE_BYTES // 16):
                model.write(client, offset, SIZE_BYTES // 16)
            change_and_keep(client, "small")
            change_and_keep(client, "deleted")
            model.churn(client, 3)
            model.flush(client)
        server.stop()
    release.nbdseq("snapshot", "rollback", path, "deleted", *key)
    model.image[:] = snapshots.pop("deleted")
    with release.server(path, *options, *key, "--compression=zstd", "--placement=none") as server:
        release.nbdseq("grow", path, "--size", GROWN_BYTES)
        model.image += bytes(GROWN_BYTES - SIZE_BYTES)
        with server.connect() as client:
            change_and_keep(client, "grown")
            release.nbdseq("snapshot", "delete", path, "deleted")
            # In a bucket that would cost hundreds of requests.
            if not key:
                force_cleaning(client, model)
                assert server.moved_bytes()
            change_and_keep(client, "last")
            model.churn(client, 2)
            model.flush(client)
            wait_until(lambda: not server.metrics().get("nbdseq_s3_upload_lag_seconds"), "uploads")
            model.churn(client, 2)
        server.stop() if ending == "stopped" else server.kill()
    return History(model, snapshots)


def assert_served_whole(server, history, scratch, unflushed_may_be_lost=False):
    listed = json.loads(succeeds("snapshot", "list", server.volume, "--json"))
    assert [each["name"] for each in listed] == [*history.snapshots]
    for name, expected in history.snapshots.items():
        uri = f"nbd+unix:///{server.volume.name}@{name}?socket={server.socket}"
        run("nbdcopy", uri, scratch / "snapshot")
        assert (scratch / "snapshot").read_bytes() == expected, name
    with server.connect() as client:
        assert client.size_bytes == GROWN_BYTES
        assert not history.model.wrong_blocks(client.read(0, GROWN_BYTES), unflushed_may_be_lost)


@of_releases(*COMMITS[1:])
@pytest.mark.parametrize(
    ("place", "ending"),
    [
        ("file", "stopped"),
        ("file", "killed"),
        pytest.param("encrypted", "stopped", marks=pytest.mark.slow),
        pytest.param("encrypted", "killed", marks=pytest.mark.slow),
    ],
)
def test_the_volume_and_its_snapshots_are_whole(release, place, ending, tmp_path):
    need_programs("nbdcopy")
    path, rebuilt = tmp_path / "volume", tmp_path / "rebuilt"
    options, key, data, bucket = SHAPE, (), path / "data", None
    with ExitStack() as resources:
        if place == "encrypted":
            bucket = resources.enter_context(moto_bucket())
            (tmp_path / "key").touch(0o600)
            (tmp_path / "key").write_text("a passphrase, as echo leaves it\n")
            data, key = bucket.data, ("--key-file", tmp_path / "key")
            options += ("--data", data, "--s3-interval", "0.1")
        history = live_through(release, path, options, key, ending)

        succeeds("recover", rebuilt, "--data", copy_data(data, bucket, tmp_path), *key)
        with TODAY.server(rebuilt, *key) as server:
            assert_served_whole(server, history, tmp_path, ending == "killed")
            succeeds("check", rebuilt)

        succeeds("check", path, *key)
        # With the options that created it, as a service has after an upgrade.
        with TODAY.server(path, *options, *key) as server:
            assert_served_whole(server, history, tmp_path)
            with server.connect() as client:
                history.model.churn(client, 5)
                if not key:
                    force_cleaning(client, history.model)
                    assert server.moved_bytes()
            assert_served_whole(server, history, tmp_path)
            server.stop()
        assert json.loads(succeeds("info", path, "--json"))["compression"] == "zstd"
        succeeds("snapshot", "rollback", path, "small", "--force", *key)
        succeeds("check", path, *key)
        with Volume.open(path, key_file=key[1] if key else None) as volume:
            assert volume.read(0, GROWN_BYTES) == history.snapshots["small"].ljust(
                GROWN_BYTES, b"\0"
            )
