"""The S3 service behind botocore, configured by the usual `AWS_*` variables and files.

The text of the library's and the service's errors can quote credentials, tokens and URLs with
passwords. So only an error's code or class is passed on.
"""

import base64
import hashlib
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from urllib.parse import urlsplit

from botocore import exceptions, handlers, loaders
from botocore.config import Config
from botocore.session import get_session

from ftl.core.errors import VolumeError
from ftl.devices.s3.service import (
    ABSENT,
    ConflictError,
    Fetched,
    Listing,
    MissingError,
    RaceError,
    RefusedError,
    Service,
    TransientError,
)
from ftl.devices.s3.settings import Location, S3Settings

_MOST_CONNECTIONS = 128
_TRANSIENT_STATUSES = {408, 429}
_TRANSIENT_CODES = {"RequestTimeout", "IncompleteBody", "BadDigest", "XAmzContentSHA256Mismatch"}
_WRONG_REGION_CODES = {"AuthorizationHeaderMalformed", "PermanentRedirect", "InvalidRegion"}
_NO_CREDENTIALS = "there are no credentials; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
#: Parsing the description of S3 is most of what a client costs, and a command may make several.
_DESCRIPTIONS = loaders.create_loader()


class BotoService(Service):
    def __init__(self, location: Location, settings: S3Settings) -> None:
        super().__init__()
        self.name = str(location)
        self._bucket, self._prefix = location.bucket, location.prefix
        # Its lower levels log signed requests.
        logging.getLogger("botocore").setLevel(logging.ERROR)
        config = Config(
            connect_timeout=settings.timeout_seconds,
            read_timeout=settings.timeout_seconds,
            retries={"total_max_attempts": 1},
            parameter_validation=False,
            max_pool_connections=_MOST_CONNECTIONS,
            # The signed SHA-256 of each body guards it on the way, and every service knows it.
            s3={"payload_signing_enabled": True},
            request_checksum_calculation="when_required",
            response_checksum_validation="when_required",
        )
        try:
            (core := get_session()).register_component("data_loader", _DESCRIPTIONS)
            # Other AWS tools prefer this variable, and botocore knows only AWS_DEFAULT_REGION.
            if region := os.environ.get("AWS_REGION"):
                core.set_config_variable("region", region)
            self._client = core.create_client("s3", config=config)
            self._host = _host_of(self._client.meta.endpoint_url)
        except exceptions.PartialCredentialsError:
            raise VolumeError(f"cannot use {self.name}: {_NO_CREDENTIALS}") from None
        except ValueError:
            raise VolumeError(
                "AWS_ENDPOINT_URL or the region is not valid; "
                "an endpoint looks like http://HOST:PORT, with no credentials in it"
            ) from None
        except exceptions.BotoCoreError as error:
            raise VolumeError(f"the AWS settings are not valid ({type(error).__name__})") from None
        events = self._client.meta.events
        # As a stream, a body would cost a copy, a round trip, and the GIL for every small piece.
        events.unregister(
            "before-parameter-build.s3.PutObject", handlers.convert_body_to_file_like_object
        )
        events.register("before-call.s3.DeleteObjects", self._choose_checksum)

    def get(self, name: str, span: range | None) -> Fetched:
        ranged = {} if span is None else {"Range": f"bytes={span.start}-{span.stop - 1}"}
        with self._translated():
            answer = self._client.get_object(Bucket=self._bucket, Key=self._prefix + name, **ranged)
            return Fetched(answer["Body"].read(), _tag_in(answer))

    def put(self, name: str, body: bytes | bytearray, condition: str | None) -> str:
        conditions = {}
        if condition == ABSENT:
            conditions["IfNoneMatch"] = condition
        elif condition is not None:
            conditions["IfMatch"] = f'"{condition}"' if self.dialect.quotes_tags else condition
        with self._translated():
            answer = self._client.put_object(
                Bucket=self._bucket, Key=self._prefix + name, Body=body, **conditions
            )
            return _tag_in(answer)

    def listing(self, prefix: str, token: str | None) -> Listing:
        onward = {} if token is None else {"ContinuationToken": token}
        with self._translated():
            answer = self._client.list_objects_v2(
                Bucket=self._bucket, Prefix=self._prefix + prefix, **onward
            )
            names = [item["Key"].removeprefix(self._prefix) for item in answer.get("Contents", [])]
            return Listing(
                names, answer["NextContinuationToken"] if answer["IsTruncated"] else None
            )

    def delete(self, names: list[str]) -> None:
        doomed = {"Objects": [{"Key": self._prefix + name} for name in names], "Quiet": True}
        with self._translated():
            answer = self._client.delete_objects(Bucket=self._bucket, Delete=doomed)
        if codes := {error.get("Code") for error in answer.get("Errors", [])} - {"NoSuchKey"}:
            if "AccessDenied" in codes:
                raise RefusedError("the credentials do not allow deleting (AccessDenied)")
            raise TransientError(f"{self._host} failed to delete some objects")

    def close(self) -> None:
        self._client.close()

    def _choose_checksum(self, params: dict[str, Any], **_: object) -> None:
        """The library would send CRC32, which some services refuse, and no MD5, which some need."""
        if self.dialect.deletes_with_md5:
            digest = hashlib.md5(params["body"], usedforsecurity=False).digest()
            params["headers"]["Content-MD5"] = base64.b64encode(digest).decode()
            params["context"].get("checksum", {}).pop("request_algorithm", None)

    @contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except exceptions.ClientError as error:
            raise self._from_answer(error.response) from None
        except exceptions.NoCredentialsError:
            raise RefusedError(_NO_CREDENTIALS) from None
        except exceptions.SSLError:
            raise TransientError(
                f"TLS with {self._host} failed; a private authority goes in AWS_CA_BUNDLE"
            ) from None
        except KeyError:
            raise RefusedError(f"{self._host} does not answer as an S3 store does") from None
        except Exception as error:
            # What breaks in mid-answer comes from several libraries, with no common base.
            raise TransientError(f"no answer from {self._host} ({type(error).__name__})") from None

    def _from_answer(self, answer: dict[str, Any]) -> Exception:
        status = answer.get("ResponseMetadata", {}).get("HTTPStatusCode", 500)
        code = str(answer.get("Error", {}).get("Code"))
        code = code[:60] if code.isalnum() else str(status)
        if code == "NoSuchKey" or status == 416:
            return MissingError()
        if status == 412:
            return ConflictError()
        if status == 409:
            return RaceError(f"{self._host} answered {code}")
        if code in _WRONG_REGION_CODES:
            return RefusedError(f"{self._host} expects another region ({code}); set AWS_REGION")
        if code == "InvalidObjectState":
            return RefusedError(f"{self._host} has archived an object; restore it")
        if code == "NoSuchBucket":
            return RefusedError(f"there is no bucket named {self._bucket} at {self._host}")
        if code == "RequestTimeTooSkewed":
            return RefusedError(f"this machine's clock differs too much from that of {self._host}")
        if status in (401, 403):
            return RefusedError(f"{self._host} does not accept the credentials ({code})")
        if status == 501:
            return RefusedError(f"{self._host} lacks something needed, such as conditional PUTs")
        transient = status >= 500 or status in _TRANSIENT_STATUSES or code in _TRANSIENT_CODES
        return (TransientError if transient else RefusedError)(f"{self._host} answered {code}")


def _host_of(endpoint: str) -> str:
    """For messages. Of a password with a slash in it, the start would pass for the port."""
    if "@" in endpoint:
        raise ValueError
    return urlsplit(endpoint).netloc


def _tag_in(answer: dict[str, Any]) -> str:
    """Without its quotes, which not every answer has."""
    return str(answer["ETag"]).strip('"')
