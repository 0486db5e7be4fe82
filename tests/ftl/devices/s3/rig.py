"""The real device over a service in memory and a simulated disk, with no threads."""

from concurrent.futures import Executor, Future
from functools import partial
from random import Random

from xxhash import xxh3_64_hexdigest

from ftl.devices.s3 import ownership
from ftl.devices.s3.bucket import Bucket
from ftl.devices.s3.cipher import PLAIN
from ftl.devices.s3.device import S3Device
from ftl.devices.s3.encryption import Encryption
from ftl.devices.s3.fetcher import Fetcher
from ftl.devices.s3.key_file import KeyFile
from ftl.devices.s3.root import ROOT_NAME, Root, read_root
from ftl.devices.s3.service import (
    ABSENT,
    ConflictError,
    Fetched,
    Listing,
    MissingError,
    Service,
    TransientError,
)
from ftl.devices.s3.spool import Spool
from ftl.format.summary import excerpts_of
from tests.crash.media import Disk

BLOCK = 4096
SEGMENT = 16 * BLOCK
LISTED_NAMES = 7


def tag_of(body):
    return xxh3_64_hexdigest(body)


class MemoryObjects(Service):
    name = "s3://memory"

    def __init__(self, objects, random=None, fault_share=0):
        super().__init__()
        self.objects = objects
        self.random = random or Random(0)
        #: The share of requests that fail: half of them before they take effect, half after.
        self.fault_share = fault_share
        #: Called with the kind and the key of each request, before and after it takes effect.
        self.before = self.after = lambda kind, key: None
        self.requests = []

    def get(self, key, span):
        def effect():
            if key not in self.objects:
                raise MissingError
            body = self.objects[key]
            return Fetched(body if span is None else body[span.start : span.stop], tag_of(body))

        return self._request("get", key, effect)

    def put(self, key, body, condition):
        def effect():
            present = tag_of(self.objects[key]) if key in self.objects else ABSENT
            if condition not in (None, present):
                raise ConflictError
            if key != ROOT_NAME and "probe" not in key:
                assert self.objects.get(key, body) == body, "a name is used twice"
            self.objects[key] = bytes(body)
            return tag_of(body)

        return self._request("put", key, effect)

    def listing(self, prefix, token):
        def effect():
            keys = sorted(k for k in self.objects if k.startswith(prefix) and k > (token or ""))
            return Listing(
                keys[:LISTED_NAMES], keys[LISTED_NAMES - 1] if keys[LISTED_NAMES:] else None
            )

        return self._request("list", prefix, effect)

    def delete(self, keys):
        self._request("delete", keys[0], lambda: [self.objects.pop(key, None) for key in keys])

    def _request(self, kind, key, effect):
        self.before(kind, key)
        self.requests.append((kind, key))
        draw = self.random.random()
        if draw < self.fault_share / 2:
            raise TransientError("throttled")
        result = effect()
        self.after(kind, key)
        if draw < self.fault_share:
            raise TransientError("the answer was lost")
        return result


class DiskFile:
    """A simulated disk as the spool's file."""

    def __init__(self, disk):
        self._disk = disk

    def __getattr__(self, name):
        return getattr(self._disk, name)

    def resize(self, size_bytes):
        self._disk.size_bytes = size_bytes
        for block in [block for block in self._disk.blocks if block * BLOCK >= size_bytes]:
            self._disk.blocks[block] = bytes(BLOCK)


class AtOnce(Executor):
    def submit(self, job, *arguments):
        future = Future()
        try:
            future.set_result(job(*arguments))
        except Exception as error:
            future.set_exception(error)
        return future


def key_file(secret=b"a secret"):
    made = KeyFile("key")
    made.secret = secret
    return made


def blank_disk(random=None):
    return Disk(0, random or Random(0))


def create(
    service,
    disk,
    segments,
    volume_id=bytes(range(16)),
    segment_bytes=SEGMENT,
    force=False,
    key=None,
):
    cipher = Encryption.generate(key) if key else PLAIN
    bucket, root = (
        Bucket(service, 60),
        Root(volume_id.hex(), segment_bytes, segments + 1, cipher=cipher),
    )
    condition = ownership.vacancy(bucket, root, force=force)
    spool = Spool.format(DiskFile(disk), root.volume, segment_bytes)
    ownership.found(bucket, spool, root, condition)


def attach(
    service, disk, places=6, *, read_only=False, executor=None, timeout_seconds=60, key=None
):
    """Go on with the spool on this disk, or take the volume over if the disk is blank."""
    bucket, takes_over = Bucket(service, timeout_seconds), not disk.size_bytes
    if takes_over:
        root, _ = read_root(bucket, key)
        Spool.format(DiskFile(disk), root.volume, root.segment_bytes)
    spool = Spool(DiskFile(disk))
    pick_excerpts = partial(excerpts_of, bytes.fromhex(spool.volume))
    if read_only:
        inventory = ownership.look(bucket, spool, key)
        fetcher = Fetcher(inventory, executor or AtOnce())
        return S3Device(bucket, inventory, spool, AtOnce(), fetcher, pick_excerpts)
    inventory = ownership.claim(bucket, spool, key, takes_over=takes_over)
    fetcher = Fetcher(inventory, AtOnce())
    device = S3Device(bucket, inventory, spool, executor or AtOnce(), fetcher, pick_excerpts)
    device.make_writable(places)
    device.fetch_open_segments()
    return device


def read(device, offset, length):
    buffer = bytearray(b"?" * length)
    device.read(offset, [buffer])
    return bytes(buffer)


def summary_ahead(device, offset):
    """As a walk through the log gets it."""
    return device.excerpts.in_order(offset) or read(device, offset, BLOCK)


def in_the_bucket(objects, key=None):
    """The whole device as another machine would find it. The objects are left alone."""
    device = attach(MemoryObjects(dict(objects)), blank_disk(), key=key)
    return read(device, 0, device.size_bytes)
