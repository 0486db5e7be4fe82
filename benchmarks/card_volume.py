"""Giving a volume on a card the requests that ext4 was recorded to make. Needs root."""

import time
from collections import Counter
from pathlib import PurePath
from typing import NamedTuple

from benchmarks.card_rivals import CARD_BYTES, VOLUME_BYTES
from benchmarks.card_turns import require_punctual
from benchmarks.card_workloads import WRITEBACK_SECONDS
from tests.rigs.card import JOURNAL, METADATA, PAGE_BYTES, Wear, memory_card
from tests.rigs.recording import FLUSH, MARK, TRIM, read
from tests.rigs.server import Server, create

LOG = "data"
_FILES = {LOG: "log", "staging": "staging", "map.lmdb": "map"}
_HOST = {JOURNAL: "journal", METADATA: "inodes"}
CAUSES = (*_FILES.values(), "other files", *_HOST.values())


class Outcome(NamedTuple):
    wear: Wear
    #: The data file's extents.
    log: list[tuple[int, int]]
    pages_by_cause: Counter
    cleaner_moved_bytes: float


def _cause(name):
    named = (_FILES[part] for part in PurePath(name).parts if part in _FILES)
    return _HOST.get(name) or next(named, "other files")


def send(client, request):
    if request.kind == FLUSH:
        client.flush()
    elif request.kind == TRIM:
        client.trim(request.offset, request.length)
    else:
        client.write(request.offset, request.data)


def _through_marks(requests, marks):
    for request in requests:
        yield request
        marks -= request.kind == MARK
        if not marks:
            return


def _measure(recording, requests, origin_seconds, client, card, pace):
    start = time.monotonic()
    # Halfway between the syncs of the file system above.
    sync_at = start + WRITEBACK_SECONDS / 2
    for request in _through_marks(requests, recording.count):
        due = start + request.seconds - origin_seconds if recording.planned_seconds else 0
        while sync_at <= max(due, time.monotonic()):
            pace.sleep_until(sync_at)
            card.sync()
            card.look()
            sync_at += WRITEBACK_SECONDS
        pace.sleep_until(due)
        if request.kind != MARK:
            send(client, request)
    seconds = time.monotonic() - start
    require_punctual(f"{recording.name} on the volume", seconds, recording.planned_seconds)


def replay(recording, directory, create_options, serve_options, pace):
    requests = read(recording.path, payloads=True)
    with memory_card(directory, CARD_BYTES) as card:
        volume = create(card.path / "volume", VOLUME_BYTES, *create_options)
        with Server(volume, *serve_options) as server:
            with server.connect() as client:
                for request in _through_marks(requests, recording.warm_up + 1):
                    pace.sleep_until()
                    if request.kind != MARK:
                        send(client, request)
            pace.await_the_others()
            # What the server has put off so far belongs to the set-up.
            server.restart()
            with server.connect() as client:
                card.start()
                moved_bytes = -server.moved_bytes()
                _measure(recording, requests, request.seconds, client, card, pace)
                moved_bytes += server.moved_bytes()
                if recording.planned_seconds:
                    card.sync()
                    card.look()
            server.stop()
        # Without pauses it ends before the map's commit is due, so the stop's counts instead.
        wear = card.wear() if recording.planned_seconds else card.finish()
    causes = Counter()
    for name, size_bytes in wear.received_bytes.items():
        causes[_cause(name)] += size_bytes // PAGE_BYTES
    return Outcome(wear, wear.extents[f"{volume.name}/{LOG}"], causes, moved_bytes)
