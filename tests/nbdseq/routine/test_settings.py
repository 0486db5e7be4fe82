import json

import pytest

from ftl.volume.directory import VolumeDirectory
from nbdseq.routine.settings import describe
from tests.nbdseq.cli.running import command, contents, refusal, succeeds
from tests.rigs.notices import Inbox
from tests.rigs.server import Server


def routine(path):
    directory = VolumeDirectory(path)
    return describe(directory, directory.read_manifest().volume_id)


def test_a_new_volume_has_no_routine(path):
    assert not any(routine(path).values())
    assert succeeds("set", path).count("no scheduled") == 2


def test_each_setting_is_kept_until_it_is_named_again_whether_served_or_not(path):
    said = succeeds("set", path, "--snapshots", "7 days, 24H", "--check", "30d")
    assert "24h,7d: one every hour for 24 hours, and every day for 7 days" in said
    with Server(path):
        succeeds("set", path, "--check", "1w", "--compression", "lz4")
    assert (routine(path)["snapshots"], routine(path)["check_every_seconds"]) == ("24h,7d", 604800)
    succeeds("set", path, "--snapshots", "off")
    assert (routine(path)["snapshots"], routine(path)["check_every_seconds"]) == (None, 604800)
    assert "every 7d" in succeeds("set", path)


@pytest.mark.parametrize(
    ("option", "value", "cause"),
    [
        ("--snapshots", "24", "like 24h"),
        ("--snapshots", "0h", "like 24h"),
        ("--snapshots", "24h,", "like 24h"),
        ("--snapshots", "24h,48h", "twice"),
        ("--snapshots", "365d", "larger units"),
        ("--check", "monthly", "not a duration"),
        ("--check", "0d", "off turns"),
        ("--notify", "ntfy.invalid/secret", "not a URL"),
        ("--notify", "file:///secret", "not a URL"),
        ("--notify", "http://127.0.0.1:port/secret", "not a URL"),
        ("--notify", "http://127.0.0.1/secret\nHost: x", "not a URL"),
    ],
)
def test_a_bad_value_is_refused_and_changes_nothing(path, option, value, cause):
    before = contents(path)
    line = refusal("set", path, "--parity", "off", option, value)
    assert cause in line and "secret" not in line
    assert contents(path) == before


def test_only_the_log_layout_takes_a_schedule(tmp_path):
    succeeds("create", path := tmp_path / "v", "--size", "16M", "--layout", "direct")
    assert "only the log" in refusal("set", path, "--snapshots", "24h", "--check", "30d")
    assert not any(routine(path).values())


def test_the_url_is_tried_at_once_and_only_the_owner_can_read_it(path):
    with Inbox() as inbox:
        url = inbox.url.replace("//", "//me:p%40ss@") + "/tópico?priority=4"
        said = succeeds("set", path, "--notify", url)
    [notice] = inbox.notices
    assert "accepted" in said and "the volume v on" in notice.text
    assert notice.target == "/secret/t%C3%B3pico?priority=4"
    assert notice.headers["Authorization"] == "Basic bWU6cEBzcw=="
    [holder] = [name for name, data in contents(path).items() if b"secret" in data]
    assert (path / holder).stat().st_mode & 0o077 == 0
    assert "secret" not in said + succeeds("set", path) + json.dumps(routine(path))


@pytest.mark.parametrize(("status", "cause"), [(403, "403 Forbidden"), (301, "leads to")])
def test_a_url_that_fails_is_kept_with_a_warning(path, status, cause):
    with Inbox() as inbox:
        inbox.status = status
        done = command("set", path, "--notify", inbox.url)
    assert done.returncode == 0 and cause in done.stderr and "secret" not in done.stderr
    assert routine(path)["notifies"]


@pytest.mark.parametrize("spoilt", [{"snapshots": "2$h"}, {"check_seconds": "x"}, {"notify": 1}])
def test_spoilt_settings_are_reported_until_they_are_set_again(path, spoilt):
    succeeds("set", path, "--snapshots", "24h")
    file = path / "routine.json"
    file.write_text(json.dumps(json.loads(file.read_text()) | spoilt))
    assert "routine.json cannot be read" in refusal("set", path)
    with Server(path):
        succeeds("set", path, "--check", "30d")
    assert routine(path)["settings_error"] is None
