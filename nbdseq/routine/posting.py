"""Posts one sentence to a URL, as the body of the request, which is how ntfy takes it.

The URL is a secret, so no message here has any part of it.
"""

import base64
import http.client
import socket
import ssl
import threading
from collections.abc import Callable
from contextlib import closing
from urllib.parse import SplitResult, quote, unquote_to_bytes, urlsplit

from ftl.core.errors import VolumeError

NO_ANSWER = "it does not answer"
#: ntfy makes an attachment of a longer one.
_MOST_BYTES = 4000
_SOCKET_SECONDS = 20.0
_PRINTABLE = "".join(map(chr, range(33, 127)))


def check_url(text: str) -> str:
    try:
        url = urlsplit(text)
        is_valid = url.scheme in ("http", "https") and url.port != 0
        is_valid &= bool((url.hostname or "").encode("idna")) and text.isprintable()
    except ValueError:
        is_valid = False
    if not is_valid or " " in text:
        raise VolumeError("that is not a URL like https://ntfy.sh/TOPIC, nor is it off")
    return text


def start(url: str, sentence: str, on_end: Callable[[str | None], object]) -> threading.Thread:
    """Calls `on_end` on a thread of its own, with the reason if it has failed. Nothing can cut a
    lookup of a name short, so callers need a deadline, and the process does not wait for it."""
    thread = threading.Thread(
        target=lambda: on_end(_post(url, sentence)), name="notify", daemon=True
    )
    thread.start()
    return thread


def _post(url: str, sentence: str) -> str | None:
    body = sentence.encode(errors="replace")[:_MOST_BYTES].decode(errors="ignore").encode()
    try:
        status = _exchange(urlsplit(check_url(url)), body)
    except socket.gaierror:
        return "its host's name cannot be looked up"
    except TimeoutError:
        return NO_ANSWER
    except ssl.SSLCertVerificationError:
        return "its certificate is not trusted, or this machine's clock is wrong"
    except ssl.SSLError:
        return "it does not speak TLS"
    except OSError as error:
        return (error.strerror or "it has closed the connection").lower()
    except http.client.HTTPException:
        return "it does not speak HTTP"
    except (VolumeError, ValueError):
        return "it is not a valid URL"
    if status // 100 == 2:
        return None
    advice = "; give the URL that it leads to" if status // 100 == 3 else ""
    return f"it answers {status} {http.client.responses.get(status, '')}".strip() + advice


def _exchange(url: SplitResult, body: bytes) -> int:
    headers = {"Content-Type": "text/plain; charset=utf-8", "User-Agent": "nbdseq"}
    if url.username or url.password:
        secret = unquote_to_bytes(f"{url.username}:{url.password or ''}")
        headers["Authorization"] = f"Basic {base64.b64encode(secret).decode()}"
    kind = http.client.HTTPSConnection if url.scheme == "https" else http.client.HTTPConnection
    target = quote((url.path or "/") + (url.query and f"?{url.query}"), safe=_PRINTABLE)
    host, port = url.hostname or "", url.port or kind.default_port
    with closing(kind(host, port, timeout=_SOCKET_SECONDS)) as connection:
        connection.request("POST", target, body, headers)
        return connection.getresponse().status
