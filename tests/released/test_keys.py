"""Key files and buckets go back and forth between today's code and the latest release."""

import pytest

from nbdseq import Volume
from tests.nbdseq.cli.running import succeeds
from tests.released.releases import LATEST, install
from tests.rigs.s3 import moto_bucket


@pytest.mark.slow
def test_a_releases_passphrase_unlocks_without_its_newline_and_after_a_rekey(tmp_path):
    (tmp_path / "release").mkdir()
    release, volume = install(LATEST, tmp_path / "release"), tmp_path / "volume"
    echoed, typed, new = (tmp_path / name for name in ("echoed", "typed", "new"))
    for file, secret in (echoed, b"one two\n"), (typed, b"one two"), (new, b"three\r\n"):
        file.write_bytes(secret)
    with moto_bucket() as bucket:
        options = ("--size", "1M", "--data", bucket.data, "--key-file", echoed)
        release.python("-m", "nbdseq", "create", volume, *options)
        with Volume.open(volume, key_file=typed) as opened:
            opened.write(0, b"words")
        succeeds("rekey", volume, "--key-file", echoed, "--new-key-file", new)
        release.python("-m", "nbdseq", "recover", volume, "--key-file", new)
        with Volume.open(volume, key_file=new) as opened:
            assert opened.read(0, 5) == b"words"
