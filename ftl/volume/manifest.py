"""What volume.json says."""

import json
from dataclasses import dataclass

from ftl.core.errors import DamageError
from ftl.core.version import FORMAT_VERSION, refuse_newer_format
from ftl.format.geometry import Geometry


@dataclass(frozen=True)
class Manifest:
    volume_id: bytes
    geometry: Geometry
    #: Where the data is, if not in the directory's file `data`: an absolute path, or a bucket.
    data: str | None
    #: Where the directory was when it was last written to. Older code did not say.
    home: str | None = None
    #: The way from the directory to data inside it. It overrules `data`.
    inside: str | None = None

    def encode(self) -> bytes:
        fields = {
            "format": FORMAT_VERSION,
            "id": self.volume_id.hex(),
            "data": self.data,
            "inside": self.inside,
            "home": self.home,
            **self.geometry.encode(),
        }
        return json.dumps(fields, indent=2).encode() + b"\n"

    @classmethod
    def decode(cls, text: bytes) -> "Manifest":
        try:
            fields = json.loads(text)
            refuse_newer_format(fields["format"])
            data, home, inside = places = fields["data"], fields.get("home"), fields.get("inside")
            if any(not isinstance(each, str | None) or "\0" in (each or "") for each in places):
                raise TypeError("a place is not text")
            geometry = Geometry.decode(fields)
            return cls(bytes.fromhex(fields["id"]), geometry, data, home, inside)
        except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
            raise DamageError("volume.json is damaged") from None
