from contextlib import closing

from ftl.core.units import BLOCK_BYTES, MIB
from ftl.devices.file import FileDevice
from tests.rigs.disks import loop_device
from tests.rigs.needs import need_programs, need_root


def test_an_evicted_block_is_next_read_from_the_medium(tmp_path):
    need_root()
    need_programs("losetup")
    medium, offset, block = tmp_path / "medium", 5 * MIB + BLOCK_BYTES, bytearray(BLOCK_BYTES)
    medium.write_bytes(b"a" * 8 * MIB)
    with loop_device(medium) as path, closing(FileDevice(path)) as device:
        device.read(0, [bytearray(8 * MIB)])
        with medium.open("r+b") as file:
            file.write(b"b" * 8 * MIB)
        device.read(offset, [block])
        assert block == b"a" * BLOCK_BYTES
        device.evict(offset, BLOCK_BYTES)
        device.read(offset, [block])
        assert block == b"b" * BLOCK_BYTES
    device.evict(offset, BLOCK_BYTES)
