"""A release that knows nothing of encryption leaves an encrypted volume alone."""

from ftl.devices.s3.key_file import KeyFile
from ftl.volume.create_options import CreateOptions
from ftl.volume.creation import create_volume
from tests.released.releases import FIRST, of_releases
from tests.rigs.s3 import moto_bucket


@of_releases(FIRST)
def test_a_release_asks_for_an_upgrade_and_changes_nothing(release, tmp_path):
    volume, key = tmp_path / "volume", tmp_path / "key"
    key.write_bytes(b"secret")
    with moto_bucket() as bucket:
        create_volume(volume, CreateOptions.suited(1 << 20), bucket.data, key_file=KeyFile(key))
        before = {file: file.read_bytes() for file in volume.iterdir()}
        bucket.gate.served.clear()
        for command in ("serve", "--socket", tmp_path / "socket"), ("recover", "--force"):
            [line] = release.nbdseq(*command, volume, status=1).stderr.splitlines()
            assert "upgrade nbdseq" in line
        assert {method for method, _ in bucket.gate.served} == {"GET"}
    assert {file: file.read_bytes() for file in volume.iterdir()} == before
