"""A release leaves alone a volume with a feature that it does not know."""

from tests.nbdseq.cli.running import succeeds
from tests.released.releases import COMMITS, FIRST, of_releases


def assert_refused(release, path, feature):
    before = {file: file.read_bytes() for file in path.iterdir()}
    for command in ("serve", "--socket", path.with_name("socket")), ("recover", "--force"):
        [line] = release.nbdseq(*command, path, status=1).stderr.splitlines()
        assert repr(feature) in line and "upgrade nbdseq" in line
    assert {file: file.read_bytes() for file in path.iterdir()} == before


@of_releases(FIRST)
def test_snapshots_are_named(release, tmp_path):
    succeeds(
        "create", path := tmp_path / "volume", "--size=1M", "--compression=off", "--parity=off"
    )
    succeeds("snapshot", "create", path, "a")
    assert_refused(release, path, "snapshots")


@of_releases(COMMITS[1])
def test_deltas_are_named(release, tmp_path):
    succeeds("create", path := tmp_path / "volume", "--size=1M", "--parity=off")
    assert_refused(release, path, "deltas")


@of_releases(COMMITS[1])
def test_parity_is_named_only_once_it_has_been_set(release, tmp_path):
    release.nbdseq("create", path := tmp_path / "volume", "--size", "256M")
    succeeds("repair", path)
    release.nbdseq("check", path)
    succeeds("set", path, "--parity", "on")
    assert_refused(release, path, "parity")
