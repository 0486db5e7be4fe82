"""What only real threads can show."""

import threading

from ftl.devices.s3.root import ROOT_NAME
from tests.ftl.devices.s3.rig import (
    SEGMENT,
    MemoryObjects,
    attach,
    blank_disk,
    create,
    in_the_bucket,
)


def test_serving_may_begin_while_a_writer_publishes_for_itself():
    service, disk = MemoryObjects({}), blank_disk()
    create(service, disk, 8)
    device, looked = attach(service, disk, 4), threading.Event()

    def begin_serving(kind, key):
        if (kind, key) == ("put", ROOT_NAME):
            service.after = lambda kind, key: kind == "get" and looked.set()
            device.serve(0.001)
            # The bucket has a root that the inventory has not heard of: it must not be looked at.
            looked.wait(0.3)

    service.after = begin_serving
    try:
        device.write(0, [b"\1" * 5 * SEGMENT])
        device.finish()
    finally:
        device.close()
    assert in_the_bucket(service.objects)[: 5 * SEGMENT] == b"\1" * 5 * SEGMENT
