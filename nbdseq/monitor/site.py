"""What each path answers. All of it is read-only, and has no more of the volume's contents than
the names of damaged files."""

import json
from collections.abc import Callable
from http import HTTPStatus
from importlib.resources import files
from typing import Any

from nbdseq.monitor import metrics
from nbdseq.monitor.facts import Observer, trouble
from nbdseq.monitor.http import Response
from nbdseq.monitor.panels import panels
from nbdseq.status import wording

#: The status page's map has at most this many cells, whatever the size of the volume.
MAP_CELLS = 2048
_PAGE = {
    "/": ("index.html", "text/html"),
    "/status.css": ("status.css", "text/css"),
    "/status.js": ("status.js", "text/javascript"),
    "/charts.js": ("charts.js", "text/javascript"),
}


class Site:
    def __init__(self, observer: Observer, summary: Callable[[], dict[str, Any]]) -> None:
        self._observer, self._summary = observer, summary
        self._metrics = metrics.Metrics(observer)
        # Read now, so that the loop never waits for a disk.
        folder = files("nbdseq.monitor") / "page"
        self._page = {
            path: Response((folder / name).read_bytes(), f"{kind}; charset=utf-8")
            for path, (name, kind) in _PAGE.items()
        }

    def respond(self, path: str) -> Response:
        match path:
            case "/metrics":
                return Response(self._metrics.render(), metrics.CONTENT_TYPE)
            case "/healthz":
                return self._health()
            case "/info.json":
                return _json(self._observer.facts())
            case "/summary.json":
                return _json(self._summary())
            case "/status.json":
                return _json(self._status())
        return self._page.get(path) or Response.refusal(HTTPStatus.NOT_FOUND)

    def _health(self) -> Response:
        if reason := trouble(self._observer.facts()):
            body = f"{reason}\n".encode(errors="replace")
            return Response(body, status=HTTPStatus.SERVICE_UNAVAILABLE)
        return Response(b"ok\n")

    def _status(self) -> dict[str, object]:
        """For the status page alone, so its keys may change."""
        facts, picture = self._observer.facts(), self._observer.engine.picture(MAP_CELLS)
        commands = self._observer.stats.commands
        summary = self._summary()
        return {
            "summary": summary,
            "state": wording.state(summary),
            "answers": wording.panels(summary),
            "facts": facts,
            "trouble": trouble(facts),
            "panels": panels(facts),
            "writes": commands["write"].requests,
            "written_bytes": commands["write"].bytes,
            "read_bytes": commands["read"].bytes,
            "client_writes": picture.client_writes if picture else None,
            "device_writes": picture.device_writes if picture else None,
            "segments": vars(picture.segments) if picture and picture.segments else None,
        }


def _json(value: object) -> Response:
    return Response(json.dumps(value, separators=(",", ":")).encode(), "application/json")
