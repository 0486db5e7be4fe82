"""What a volume should hold, and a copy of its data to recover that from."""

import random
import shutil

from tests.rigs.client import WRITE_ZEROES
from tests.rigs.contents import text

BLOCK_BYTES = 4096
NO_HOLE = 2


class Model:
    """Changes a volume at random, and knows what it should hold."""

    def __init__(self, size_bytes):
        self._draw = random.Random(0)
        self.image = bytearray(size_bytes)
        #: What each block has held since the last flush, by offset.
        self._versions = {}

    def _note(self, offset, data):
        starts = range(offset - offset % BLOCK_BYTES, offset + len(data), BLOCK_BYTES)
        for start in starts:
            self._versions.setdefault(start, []).append(self.image[start : start + BLOCK_BYTES])
        self.image[offset : offset + len(data)] = data

    def write(self, client, offset, length):
        """Begins with text, of any length, so that blocks compress well, a little or not at all."""
        words = text(self._draw, length // BLOCK_BYTES + 1)[: self._draw.randrange(length)]
        data = words + self._draw.randbytes(length - len(words))
        client.write(offset, data)
        self._note(offset, data)

    def churn(self, client, rounds):
        for _ in range(rounds):
            for length in (700, BLOCK_BYTES, 16 * BLOCK_BYTES, 40_000):
                self.write(client, self._offset(length), length)
            client.trim(offset := self._offset(3 * BLOCK_BYTES), 3 * BLOCK_BYTES)
            self._note(offset, bytes(3 * BLOCK_BYTES))
            for flags in (0, NO_HOLE):
                client.call(WRITE_ZEROES, offset := self._offset(9000), 9000, flags=flags)
                self._note(offset, bytes(9000))

    def _offset(self, length):
        offset = self._draw.randrange(len(self.image) - length)
        return offset if length % BLOCK_BYTES else offset - offset % BLOCK_BYTES

    def flush(self, client):
        client.flush()
        self._versions.clear()

    def wrong_blocks(self, image, unflushed_may_be_lost=False):
        earlier = self._versions if unflushed_may_be_lost else {}
        return [
            start // BLOCK_BYTES
            for start in range(0, len(self.image), BLOCK_BYTES)
            if image[start : start + BLOCK_BYTES]
            not in (self.image[start : start + BLOCK_BYTES], *earlier.get(start, ()))
        ]


def copy_data(data, bucket, disk):
    if not bucket:
        return shutil.copyfile(data, disk / "copy")
    for key in bucket.sizes():
        source = {"Bucket": bucket.name, "Key": key}
        bucket.client.copy_object(Bucket=bucket.name, Key=f"copy/{key}", CopySource=source)
    return data.replace(bucket.name, f"{bucket.name}/copy")
