"""A release that knows nothing of snapshots leaves a volume with one alone."""

from tests.nbdseq.cli.running import succeeds
from tests.released.releases import FIRST, of_releases


@of_releases(FIRST)
def test_a_release_names_the_feature_and_changes_nothing(release, tmp_path):
    path = tmp_path / "volume"
    succeeds("create", path, "--size", "1M", "--compression", "off")
    succeeds("snapshot", "create", path, "a")
    before = {file: file.read_bytes() for file in path.iterdir()}
    for command in ("serve", "--socket", tmp_path / "socket"), ("recover", "--force"):
        [line] = release.nbdseq(*command, path, status=1).stderr.splitlines()
        assert "'snapshots'" in line and "upgrade nbdseq" in line
    assert {file: file.read_bytes() for file in path.iterdir()} == before
