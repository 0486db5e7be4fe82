"""Where a volume's sockets go when its directory takes none, and whose are believed there."""

import os
import socket
from contextlib import closing

import pytest

from nbdseq.server import doors
from tests.rigs.needs import need_root

NAME, STRANGER = "door.sock", 54321


@pytest.fixture
def annex(tmp_path, monkeypatch):
    """The first cannot be made, as for a user."""
    monkeypatch.setattr(doors, "ANNEXES", (tmp_path / "not" / "there", tmp_path / "annex"))
    return tmp_path / "annex"


@pytest.fixture
def volume(tmp_path, annex):
    """A directory stands in the socket's way."""
    (tmp_path / "volume" / NAME).mkdir(parents=True)
    (tmp_path / "volume").chmod(0o700)
    return tmp_path / "volume"


def answers(volume):
    if connected := doors.connect(volume, NAME):
        connected.close()
    return bool(connected)


def test_a_door_is_found_by_its_directory_under_any_name(volume, annex, tmp_path):
    with closing(doors.Door(volume, NAME)):
        assert [path.stat().st_mode & 0o777 for path in annex.iterdir()] == [0o600]
        moved = volume.rename(tmp_path / "moved")
        volume.mkdir()
        assert answers(moved) and not answers(volume)
        assert not doors.connect(moved, "other.sock")
    assert not answers(moved) and not os.listdir(annex)


def test_a_killed_process_leaves_nothing_in_the_way(volume, annex):
    with closing(doors.Door(volume, NAME)) as dead:
        dead.socket.shutdown(socket.SHUT_RDWR)
        assert not answers(volume)
        with closing(doors.Door(volume, NAME)):
            assert answers(volume) and len(os.listdir(annex)) == 1


def test_a_door_counts_only_if_its_owner_may_write_to_the_directory(volume, annex):
    need_root()
    with closing(doors.Door(volume, NAME)):
        os.chown(next(annex.iterdir()), STRANGER, STRANGER)
        for user, group, mode, believed in [
            (0, 0, 0o775, False),
            (0, STRANGER, 0o755, False),
            (0, STRANGER, 0o775, True),
            (0, 0, 0o777, True),
            (STRANGER, 0, 0o700, True),
        ]:
            os.chown(volume, user, group)
            volume.chmod(mode)
            assert answers(volume) == believed


def test_root_makes_a_door_for_the_volumes_owner(volume, annex):
    need_root()
    os.chown(volume, STRANGER, STRANGER)
    with closing(doors.Door(volume, NAME)):
        assert next(annex.iterdir()).stat().st_uid == STRANGER


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_no_link_leads_to_another_users_door(tmp_path, link):
    need_root()
    (theirs := tmp_path / "theirs").mkdir()
    os.chown(theirs, STRANGER, STRANGER)
    with closing(doors.Door(tmp_path, NAME)):
        link(tmp_path / NAME, theirs / NAME)
        assert answers(tmp_path) and not answers(theirs)
