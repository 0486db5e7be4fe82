"""moto's S3 server on loopback, behind a gate that can delay, fail and watch requests.

Under scripts/test-ceph, the gate leads to Ceph's gateway instead.
"""

import http.client
import io
import itertools
import logging
import os
import random
import socket
import threading
import time
from contextlib import closing, contextmanager, nullcontext
from unittest import mock

import boto3
from botocore import loaders
from botocore.session import get_session

ACCESS_KEY = "TESTACCESSKEY"
SECRET_KEY = "test-secret-that-must-stay-secret"
#: Holds the port, on loopback, of a real store that knows those credentials.
REAL_STORE_VARIABLE = "TEST_S3_PORT"
_bucket_numbers = itertools.count()
_DESCRIPTIONS = loaders.create_loader()


@contextmanager
def pointed_at(port):
    """This process and its children know one endpoint, on loopback, and only test credentials."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith("AWS_")}
    ours = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "AWS_ACCESS_KEY_ID": ACCESS_KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET_KEY,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "BOTO_CONFIG": os.devnull,
        "no_proxy": "*",
        "NO_PROXY": "*",
    }
    with mock.patch.dict(os.environ, kept | ours, clear=True):
        yield


def real_store_port():
    return int(os.environ.get(REAL_STORE_VARIABLE, 0))


def _forward(environ, start_response):
    """Pass a request to the real store as it came, so that its signature holds."""
    headers = {
        name.removeprefix("HTTP_").replace("_", "-").lower(): value
        for name, value in environ.items()
        if name.startswith(("HTTP_", "CONTENT_")) and name != "HTTP_EXPECT" and value
    }
    with closing(http.client.HTTPConnection("127.0.0.1", real_store_port(), timeout=60)) as store:
        body = environ["wsgi.input"].read()
        store.request(environ["REQUEST_METHOD"], environ["RAW_URI"], body or None, headers)
        answer = store.getresponse()
        ours = ("transfer-encoding", "connection", "date", "server")
        kept = [(name, value) for name, value in answer.getheaders() if name.lower() not in ours]
        start_response(f"{answer.status} {answer.reason}", kept)
        return [answer.read()]


class Gate:
    """A WSGI layer. Its attributes may be changed at any time."""

    def __init__(self, store):
        self._store = store
        self._random = random.Random(0)
        # moto tests a PUT's condition and stores the object in two steps.
        self._lock = nullcontext() if real_store_port() else threading.Lock()
        self.delay_seconds = 0
        #: The share of requests that are throttled, fail, or take effect and lose their answer.
        self.fault_share = 0
        self.down = False
        #: Called with the method and the path of each request, before it takes effect.
        self.watch = lambda method, path: None
        #: May change a request's WSGI variables, or return the status and the code of an error.
        self.quirk = lambda environ: None
        #: The method and the path of each request that took effect.
        self.served = []

    def __call__(self, environ, start_response):
        method, path = environ["REQUEST_METHOD"], environ["PATH_INFO"]
        length = int(environ.get("CONTENT_LENGTH") or 0)
        body = environ["wsgi.input"].read(length)
        environ["wsgi.input"] = io.BytesIO(body)
        time.sleep(self.delay_seconds)
        self.watch(method, path)
        fault = self._random.randrange(4) if self._random.random() < self.fault_share else None
        if f"Credential={ACCESS_KEY}/" not in environ.get("HTTP_AUTHORIZATION", ""):
            return _error(start_response, "403 Forbidden", "InvalidAccessKeyId")
        if len(body) < length:
            return _error(start_response, "400 Bad Request", "IncompleteBody")
        if self.down or fault == 0:
            return _error(start_response, "503 Service Unavailable", "SlowDown")
        if fault == 1:
            return _error(start_response, "500 Internal Server Error", "InternalError")
        if refusal := self.quirk(environ):
            return _error(start_response, *refusal)
        with self._lock:
            answer = list(self._store(environ, start_response))
            self.served.append((method, path))
        if fault == 2 or (fault == 3 and not any(answer)):
            environ["werkzeug.socket"].shutdown(socket.SHUT_RDWR)
        elif fault == 3:
            return _cut_short(environ["werkzeug.socket"], b"".join(answer))
        return answer


def _error(start_response, status, code):
    start_response(status, [("Content-Type", "application/xml")])
    # Real stores quote what they were sent, too.
    return [f"<Error><Code>{code}</Code><Message>{SECRET_KEY}</Message></Error>".encode()]


def _cut_short(connection, body):
    yield body[: len(body) // 2]
    connection.shutdown(socket.SHUT_RDWR)


class MotoBucket:
    def __init__(self, gate):
        self.gate = gate
        self.name = f"bucket-{os.getpid()}-{next(_bucket_numbers)}"
        self.data = f"s3://{self.name}/some/prefix"
        (core := get_session()).register_component("data_loader", _DESCRIPTIONS)
        self.client = boto3.Session(botocore_session=core).client("s3")
        self.client.create_bucket(Bucket=self.name)

    def put_directly(self, key):
        """An empty object, if possible without the cost of a request."""
        if real_store_port():
            self.client.put_object(Bucket=self.name, Key=key, Body=b"")
            return
        from moto.core import DEFAULT_ACCOUNT_ID
        from moto.s3.models import s3_backends

        s3_backends[DEFAULT_ACCOUNT_ID]["aws"].put_object(self.name, key, b"")

    def sizes(self):
        """Of every object, by key."""
        pages = self.client.get_paginator("list_objects_v2").paginate(Bucket=self.name)
        return {item["Key"]: item["Size"] for page in pages for item in page.get("Contents", [])}


@contextmanager
def moto_bucket():
    """A new bucket on a new port, with the environment pointed at it."""
    from moto.server import create_backend_app
    from werkzeug.serving import make_server

    logging.getLogger("werkzeug").setLevel(logging.CRITICAL)
    gate = Gate(_forward if real_store_port() else create_backend_app("s3"))
    server = make_server("127.0.0.1", 0, gate, threaded=True)
    thread = threading.Thread(target=server.serve_forever, args=[0.02], daemon=True)
    thread.start()
    try:
        with pointed_at(server.port):
            yield MotoBucket(gate)
    finally:
        server.shutdown()
        thread.join()
        server.server_close()
