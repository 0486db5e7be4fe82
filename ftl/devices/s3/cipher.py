"""How an object's contents become the bytes in the bucket: as they are, or encrypted."""

from typing import Any

from ftl.devices.s3.service import MissingError

Body = bytes | bytearray


class AlteredError(MissingError):
    """What came back is not what was stored under that name."""


class Cipher:
    """This one changes nothing. Each object has a name, and a salt that the inventory keeps."""

    #: What the root says in the clear, so that a key file can unlock the rest.
    wrapped_key: dict[str, Any] | None = None
    data_key = b""

    def new_salt(self) -> bytes:
        return b""

    def encrypt(self, name: str, salt: bytes, contents: Body) -> Body:
        return contents

    def decrypt(self, name: str, salt: bytes, body: bytes) -> bytes:
        """A whole object. Raises `AlteredError`."""
        return body

    def stored_span(self, span: range, size_bytes: int) -> range:
        """The bytes to fetch for a span of contents that have this size in all."""
        return span

    def decrypt_span(
        self, name: str, salt: bytes, body: bytes, span: range, size_bytes: int
    ) -> memoryview:
        """`body` is the `stored_span`. Raises `AlteredError`."""
        return memoryview(body)


PLAIN = Cipher()
