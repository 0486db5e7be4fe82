"""A backup in a bucket: moto's, or Ceph's under scripts/test-ceph."""

import os

import pytest

from ftl.core.units import MIB
from tests.rigs.backups import contents, key_file, points, restored, state
from tests.rigs.commands import wait_until
from tests.rigs.ledger import Ledger
from tests.rigs.s3 import ACCESS_KEY, SECRET_KEY
from tests.rigs.server import Server, create, nbdseq

SIZE_BYTES = 24 * MIB

pytestmark = pytest.mark.slow


@pytest.fixture
def volume(tmp_path):
    return create(tmp_path / "volume", SIZE_BYTES)


def test_points_cost_few_requests_and_come_through_faults_and_an_outage(bucket, volume, tmp_path):
    key, gate = ("--key-file", key_file(tmp_path / "key")), bucket.gate
    ledger = Ledger(SIZE_BYTES, seed=1, acknowledged_is_safe=True)
    with Server(volume) as server, server.connect() as client:
        ledger.fill(client)
        nbdseq("backup", "set", volume, bucket.data, "--every", "1h", *key)
        nbdseq("backup", "now", volume)
        ledger.scatter(client)
        gate.served.clear()
        nbdseq("backup", "now", volume)
        assert [method for method, _ in gate.served] == ["GET", "PUT"]
        earlier = client.read(0, SIZE_BYTES)
        gate.fault_share = 0.3
        for _ in range(3):
            ledger.scatter(client)
            nbdseq("backup", "now", volume)
        gate.fault_share = 0
        nbdseq("backup", "set", volume, bucket.data, "--every", "1s", *key)
        gate.quirk = lambda environ: ("403 Forbidden", "AccessDenied")
        ledger.scatter(client)
        refused = nbdseq("backup", "now", volume, status=1).stderr
        assert "AccessDenied" in refused and "AccessDenied" in state(volume)["last_error"]
        gate.down, gate.quirk = True, lambda environ: None
        for _ in range(20):
            ledger.scatter(client)
        ledger.flush(client)
        gate.down = False
        wait_until(lambda: not server.metrics()["nbdseq_backup_lag_seconds"], "the backup")
        assert SECRET_KEY not in refused + server.log() + nbdseq("info", volume, "--json").stdout
        server.stop()
    assert restored(bucket.data, tmp_path, *key) == contents(volume)
    time = points(bucket.data, *key)[1]["time"]
    assert restored(bucket.data, tmp_path, *key, "--at", time) == earlier
    nbdseq("backup", "verify", bucket.data, *key)
    part, *_ = (name for name in bucket.sizes() if name.endswith(".part"))
    bucket.client.delete_object(Bucket=bucket.name, Key=part)
    assert "missing" in nbdseq("backup", "verify", bucket.data, *key, status=1).stdout


def test_it_needs_no_credentials_after_set_and_prunes(bucket, volume, tmp_path, monkeypatch):
    keys = f"[default]\naws_access_key_id={ACCESS_KEY}\naws_secret_access_key={SECRET_KEY}\n"
    with monkeypatch.context() as patch:
        patch.delenv("AWS_ACCESS_KEY_ID")
        patch.delenv("AWS_SECRET_ACCESS_KEY")
        refused = nbdseq("backup", "set", volume, bucket.data, status=1).stderr
        assert "there are no credentials" in refused
        patch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(key_file(tmp_path / "keys", keys)))
        nbdseq("backup", "set", volume, bucket.data, "--every", "1s", "--keep", "1s")
        (tmp_path / "keys").unlink()
        with Server(volume) as server, server.connect() as client:

            def is_pruned():
                client.write(0, os.urandom(4096))
                client.flush()
                made = server.metrics()["nbdseq_backup_points_total"]
                return made > 3 and not any("0000000001-" in name for name in bucket.sizes())

            wait_until(is_pruned, "the first point to go")
            nbdseq("backup", "now", volume)
            server.stop()
    assert restored(bucket.data, tmp_path) == contents(volume)


def test_a_volume_in_a_bucket_is_backed_up_beside_its_data(bucket, tmp_path):
    volume = create(tmp_path / "volume", SIZE_BYTES, "--data", bucket.data)
    for place in bucket.data, f"{bucket.data}/below", f"s3://{bucket.name}":
        assert "volume's own data" in nbdseq("backup", "set", volume, place, status=1).stderr
    target, key = f"s3://{bucket.name}/backup", ("--key-file", key_file(tmp_path / "key"))
    nbdseq("backup", "set", volume, target, *key)
    with Server(volume) as server, server.connect() as client:
        client.write(MIB, data := os.urandom(MIB))
        nbdseq("backup", "now", volume)
    assert restored(target, tmp_path, *key).strip(b"\0") == data.strip(b"\0")
