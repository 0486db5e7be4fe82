"""A service on loopback that takes notices, as ntfy does."""

import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple


class Notice(NamedTuple):
    target: str
    headers: dict
    text: str


class Inbox:
    """Answers with `status`, or hangs while that is None. Only accepted ones are `notices`."""

    def __init__(self):
        self.status, self.notices, self.tries = 200, [], 0
        self._closed = threading.Event()
        inbox = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                text = self.rfile.read(int(self.headers["Content-Length"])).decode()
                if (status := inbox.status) == 200:
                    inbox.notices.append(Notice(self.path, dict(self.headers), text))
                inbox.tries += 1
                if status is None:
                    inbox._closed.wait()
                else:
                    self.send_response(status)
                    self.end_headers()

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self._server.server_port}/secret"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=[0.01], daemon=True).start()
        return self

    def __exit__(self, *_):
        self._closed.set()
        self._server.shutdown()
        self._server.server_close()

    def texts(self):
        return [notice.text for notice in self.notices]
