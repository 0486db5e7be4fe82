import pytest

from ftl.devices.s3 import bucket, encryption, inventory


@pytest.fixture(autouse=True)
def _small_and_quick(monkeypatch):
    """No pauses between tries, tables even for tiny volumes, and keys that are cheap to derive."""
    monkeypatch.setattr(bucket, "_FIRST_PAUSE_SECONDS", 1e-6)
    monkeypatch.setattr(bucket, "_LONGEST_PAUSE_SECONDS", 0.01)
    monkeypatch.setattr(inventory, "_LEAST_REPEATED_BYTES", 500)
    monkeypatch.setattr(encryption, "_COST", 4)
