"""The ways in which stores differ, through the real client."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import pytest

from ftl.core.errors import VolumeError
from ftl.devices.s3 import ownership
from ftl.devices.s3.probe import try_service
from ftl.devices.s3.root import Root
from ftl.devices.s3.service import ABSENT, ConflictError
from ftl.devices.s3.settings import Location, S3Settings
from ftl.volume.remote import connect
from tests.rigs.s3 import real_store_port

ROOT = Root("0" * 32, 1 << 20, 8)
imitation = pytest.mark.skipif(real_store_port(), reason="a real store has its own dialect")


def connected(bucket):
    return closing(connect(Location.parse(bucket.data), S3Settings()))


def dialect(quoted, otherwise, refused_header):
    def quirk(environ):
        if refused_header in environ and environ["REQUEST_METHOD"] == "POST":
            return "501 Not Implemented", "NotImplemented"
        if (tag := environ.get("HTTP_IF_MATCH")) and tag.startswith('"') != quoted:
            del environ["HTTP_IF_MATCH"]
            return otherwise

    return quirk


@imitation
@pytest.mark.parametrize(
    "quirk",
    [
        dialect(True, ("412 Precondition Failed", "PreconditionFailed"), "HTTP_CONTENT_MD5"),
        dialect(False, ("412 Precondition Failed", "PreconditionFailed"), "HTTP_CONTENT_MD5"),
        dialect(False, ("400 Bad Request", "InvalidArgument"), "HTTP_X_AMZ_CHECKSUM_CRC32"),
        dialect(False, None, "HTTP_X_AMZ_SDK_CHECKSUM_ALGORITHM"),
    ],
)
def test_the_probe_finds_the_form_that_a_store_obeys(bucket, quirk):
    bucket.gate.quirk = quirk
    with connected(bucket) as store:
        try_service(store, ROOT)
        old = store.swap("key", b"1", ABSENT)
        store.swap("key", b"2", old)
        with pytest.raises(ConflictError):
            store.swap("key", b"3", old)
        store.delete(["key"])
    assert not bucket.sizes()


def test_of_writers_that_race_exactly_one_wins(bucket):
    start = threading.Barrier(6)

    def race(body, tag):
        start.wait(60)
        with suppress(ConflictError):
            return body, store.swap("key", body, tag)

    with connected(bucket) as store, ThreadPoolExecutor(start.parties) as pool:
        try_service(store, ROOT)
        tag = store.put("key", b"start")
        for turn in range(5):
            bodies = [bytes([turn, writer]) for writer in range(start.parties)]
            [winner] = filter(None, pool.map(race, bodies, [tag] * len(bodies)))
            assert store.get("key") == winner
            tag = winner[1]


def test_a_409_is_tried_again_only_while_the_condition_holds(bucket):
    def answer_409(count):
        answers = iter([("409 Conflict", "ConditionalRequestConflict")] * count)
        bucket.gate.quirk = lambda environ: (
            environ["REQUEST_METHOD"] == "PUT" and next(answers, None)
        )

    with connected(bucket) as store:
        try_service(store, ROOT)
        answer_409(2)
        old = store.swap("key", b"1", ABSENT)
        answer_409(2)
        store.swap("key", b"2", old)
        answer_409(1000)
        for stale in old, ABSENT:
            with pytest.raises(ConflictError):
                store.swap("key", b"3", stale)
        assert store.get("key").body == b"2"


def test_a_folder_made_in_a_console_is_empty(bucket):
    bucket.put_directly("some/prefix/")
    with connected(bucket) as store:
        assert ownership.vacancy(store, ROOT, force=False) == ABSENT
        assert list(bucket.sizes()) == ["some/prefix/"]
        bucket.put_directly("some/prefix/notes")
        with pytest.raises(VolumeError, match="not empty"):
            ownership.vacancy(store, ROOT, force=False)


@pytest.mark.parametrize(("variable", "region"), [("eu-west-3", "eu-west-3"), ("", "us-east-1")])
def test_requests_are_signed_for_aws_region(bucket, variable, region, monkeypatch):
    signatures = []

    def refuse(environ):
        signatures.append(environ["HTTP_AUTHORIZATION"])
        return "400 Bad Request", "InvalidRegion"

    bucket.gate.quirk = refuse
    with monkeypatch.context() as patch:
        patch.setenv("AWS_REGION", variable)
        with connected(bucket) as store, pytest.raises(VolumeError, match="set AWS_REGION"):
            store.get("key")
    assert f"/{region}/s3/" in signatures[0]
