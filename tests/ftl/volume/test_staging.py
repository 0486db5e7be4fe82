"""Staging in memory: who finds it after a kill, who must not, and when it is freed."""

import errno
import os
import shutil
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import pytest

from ftl.core import machine
from ftl.core.open_options import OpenOptions
from ftl.core.runtime import InlineRuntime
from ftl.core.units import GIB, MIB
from ftl.engine.staging import Parts
from ftl.volume import staging_file, staging_memory, tmpfs
from ftl.volume.opening import OpenVolume
from nbdseq import Volume, VolumeError
from tests.faults.test_files import in_child
from tests.ftl.harness import BLOCK
from tests.nbdseq.cli.running import contents, refusal, succeeds
from tests.rigs.commands import run
from tests.rigs.disks import filled_up, mounted, small_disk
from tests.rigs.needs import need_programs, need_root

USER, OTHER = 54321, 54322
SMALL = ("--size", "1M", "--spare", "60%", "--segment-size", "64K")
FLUSHED, STAGED, ZEROES = b"f" * BLOCK, b"s" * BLOCK, bytes(BLOCK)


@pytest.fixture
def place(staging_place, monkeypatch):
    place = Path(tempfile.mkdtemp(dir=staging_place))
    place.chmod(0o1777)
    monkeypatch.setenv(tmpfs.VARIABLE, str(place))
    return place


@pytest.fixture
def path(tmp_path, place):
    succeeds("create", tmp_path / "volume", *SMALL)
    return tmp_path / "volume"


def write_and_die(path):
    volume = Volume.open(path)
    volume.write(0, FLUSHED)
    volume.flush()
    volume.write(BLOCK, STAGED)
    os._exit(0)


def kill(path):
    """Returns the file in memory, if any."""
    assert in_child(write_and_die, path) == 0
    return staging_file.memory_path(path / "staging")


def read(path, **options):
    with Volume.open(path, **options) as volume:
        return volume.read(0, 2 * BLOCK)


def as_user(user, function, path):
    def become():
        os.setgroups([])
        os.setresgid(user, user, user)
        os.setresuid(user, user, user)
        function(Path("/proc/self/fd", str(descriptor)))

    descriptor = os.open(path, os.O_PATH)
    try:
        assert in_child(become) == 0
    finally:
        os.close(descriptor)


def has_everything(path):
    assert read(path) == FLUSHED + STAGED


def slot_count(path):
    with closing(OpenVolume(path, InlineRuntime(), OpenOptions())) as volume:
        return volume.translating.staging.slot_count, staging_file.memory_path(path / "staging")


@pytest.mark.parametrize("first", ["memory", "directory"])
@pytest.mark.parametrize("second", ["memory", "directory"])
def test_a_kill_loses_nothing_wherever_the_next_server_keeps_its_staging(
    path, place, monkeypatch, first, second
):
    ways = {"memory": str(place), "directory": tmpfs.IN_DIRECTORY}
    monkeypatch.setenv(tmpfs.VARIABLE, ways[first])
    kill(path)
    assert (STAGED in (path / "staging").read_bytes()) == (first == "directory")
    monkeypatch.setenv(tmpfs.VARIABLE, ways[second])
    before = contents(path), contents(place)
    assert read(path, read_only=True) == FLUSHED + STAGED
    assert (contents(path), contents(place)) == before
    has_everything(path)
    assert not contents(place)


@pytest.mark.parametrize("where", ["memory", "directory"])
def test_a_kill_at_any_step_of_taking_over_or_closing_loses_nothing(path, where):
    def die_at(step):
        def counted(real):
            def call(*arguments, **options):
                if next(steps) == step:
                    os._exit(9)
                return real(*arguments, **options)

            return call

        steps = iter(range(1000))
        for name in ("pwrite", "link", "unlink", "fdatasync"):
            setattr(os, name, counted(getattr(os, name)))
        if where == "directory":
            os.environ[tmpfs.VARIABLE] = tmpfs.IN_DIRECTORY
        Volume.open(path).close()

    for step in range(100):
        with Volume.open(path) as volume:
            volume.trim(0, 2 * BLOCK)
        kill(path)
        status = in_child(die_at, step)
        has_everything(path)
        if not status:
            break
    assert 5 < step < 99


def test_what_cannot_be_flushed_at_the_end_is_brought_home(path, place):
    volume = OpenVolume(path, runtime := InlineRuntime(), OpenOptions())
    runtime.wait(volume.engine.write(0, FLUSHED + STAGED))
    volume.abandon()
    assert not contents(place)
    has_everything(path)


def test_memory_stays_if_the_disk_cannot_take_it(path, monkeypatch):
    def fail(*_):
        raise OSError(errno.EIO, os.strerror(errno.EIO))

    volume = OpenVolume(path, runtime := InlineRuntime(), OpenOptions())
    runtime.wait(volume.engine.write(0, FLUSHED + STAGED))
    with monkeypatch.context() as patch:
        patch.setattr(os, "fdatasync", fail)
        volume.abandon()
    has_everything(path)


@pytest.mark.parametrize("where", ["memory", "directory"])
def test_a_refused_opening_changes_nothing(path, place, monkeypatch, where):
    old = (path / "data").read_bytes()
    kill(path)
    new = (path / "data").read_bytes()
    (path / "data").write_bytes(old)
    before = (path / "staging").read_bytes(), contents(place).keys()
    if where == "directory":
        monkeypatch.setenv(tmpfs.VARIABLE, tmpfs.IN_DIRECTORY)
    with pytest.raises(VolumeError, match="data is older"):
        Volume.open(path)
    assert ((path / "staging").read_bytes(), contents(place).keys()) == before
    (path / "data").write_bytes(new)
    has_everything(path)


def test_a_moved_volume_and_a_copy_each_have_the_staged_writes(path, place, caplog):
    kill(path)
    moved = path.rename(path.with_name("moved"))
    for name in ("early", "late"):
        run("cp", "-a", moved, path.with_name(name))
    has_everything(path.with_name("early"))
    has_everything(moved)
    assert not contents(place)
    caplog.clear()
    assert read(path.with_name("late")) == FLUSHED + ZEROES
    assert "copy of a volume that was not stopped" in caplog.text


@pytest.mark.parametrize("served", [True, False])
def test_a_copy_takes_no_writes_that_follow_a_flush_which_it_lacks(path, served):
    def copy_and_go_on():
        volume = Volume.open(path)
        run("cp", "-a", path, copy)
        volume.write(0, FLUSHED)
        volume.flush()
        volume.write(BLOCK, STAGED)
        if served:
            assert read(copy) == ZEROES * 2
        os._exit(0)

    copy = path.with_name("copy")
    assert in_child(copy_and_go_on) == 0
    assert read(copy) == ZEROES * 2
    has_everything(path)


def test_after_a_restart_of_the_machine_the_flushed_writes_are_there(path, monkeypatch, caplog):
    kill(path).unlink()
    monkeypatch.setattr(staging_file, "boot_id", lambda: "another")
    assert read(path) == FLUSHED + ZEROES and not caplog.text


def replace_by_link(memory):
    memory.symlink_to(memory.rename(memory.with_name("target")))


def replace_by_pipe(memory):
    memory.unlink()
    os.mkfifo(memory)


def give_away(memory):
    need_root()
    os.chown(memory, OTHER, OTHER)


def spoil_the_key(memory):
    memory.write_bytes(memory.read_bytes().replace(b'"key": "', b'"key":"0'))


@pytest.mark.parametrize(
    "harm", [Path.unlink, replace_by_link, replace_by_pipe, give_away, spoil_the_key]
)
def test_memory_that_is_gone_is_reported_and_nothing_stands_in_for_it(path, place, caplog, harm):
    harm(kill(path))
    others = sorted(place.iterdir())
    with (path / "staging").open("rb") as held:
        assert read(path) == FLUSHED + ZEROES
        # That is what a keeper goes by.
        assert not os.path.samestat(os.fstat(held.fileno()), (path / "staging").stat())
    assert "has been removed" in caplog.text and sorted(place.iterdir()) == others


def test_memory_that_is_out_of_sight_is_given_up_only_by_force(path, place, caplog):
    need_root()
    kill(path)
    before = (path / "staging").read_bytes()
    with mounted("tmpfs", place, "-t", "tmpfs"):
        with pytest.raises(VolumeError, match="cannot be read from here"):
            Volume.open(path)
        assert "--force" in refusal("recover", path)
        assert read(path, read_only=True) == FLUSHED + ZEROES and "cannot be read" in caplog.text
        assert (path / "staging").read_bytes() == before
    assert read(path, read_only=True) == FLUSHED + STAGED
    with mounted("tmpfs", place, "-t", "tmpfs"):
        succeeds("recover", path, "--force")
        assert read(path) == FLUSHED + ZEROES


def test_the_owner_takes_over_from_root(path, place):
    need_root()
    run("chown", "-R", f"{USER}:{USER}", path)
    status = kill(path).stat()
    assert (status.st_uid, status.st_mode & 0o777) == (USER, 0o600)
    as_user(USER, has_everything, path)
    assert not contents(place)


def test_a_volume_that_others_may_write_to_keeps_its_staging_where_they_can_read_it(path):
    need_root()
    run("chown", "-R", f"{USER}:{OTHER}", path)
    run("chmod", "-R", "g+rwX", path)
    assert kill(path) is None
    as_user(OTHER, has_everything, path)


def test_root_lends_nothing_to_another_users_copy(path):
    need_root()
    kill(path)
    run("cp", "-a", path, copy := path.with_name("copy"))
    run("chown", "-R", f"{USER}:{USER}", copy)
    assert read(copy) == FLUSHED + ZEROES
    has_everything(path)


def test_a_deleted_volumes_memory_shrinks_at_once_and_goes_after_a_day(path, monkeypatch):
    kept, other = path.with_name("kept"), path.with_name("other")
    for each in kept, other:
        succeeds("create", each, *SMALL)
    memory, _ = kill(path), kill(kept)
    shutil.rmtree(path)
    read(other)
    assert memory.stat().st_blocks * 512 < memory.stat().st_size // 4
    monkeypatch.setattr(staging_memory, "ORPHAN_SECONDS", 1e-9)
    read(other)
    assert not memory.exists()
    has_everything(kept)


def test_overwriting_a_killed_volume_frees_its_memory(path, place):
    kill(path)
    succeeds("create", path, *SMALL, "--force")
    assert not contents(place)


@pytest.mark.parametrize(
    ("memory_mib", "slots"), [(100, 1024), (460, 2048), (900, 4096), (3800, 8192)]
)
def test_the_size_follows_the_machines_memory(tmp_path, place, monkeypatch, memory_mib, slots):
    succeeds("create", tmp_path, "--size", "2G")
    monkeypatch.setattr(staging_file, "memory_bytes", lambda: memory_mib * MIB)
    assert slot_count(tmp_path)[0] == slots
    assert Parts.within((tmp_path / "staging").stat().st_size).slot_count == slots


def test_staged_writes_keep_their_slots_when_the_memory_has_shrunk(tmp_path, place, monkeypatch):
    succeeds("create", tmp_path, "--size", "2G")
    kill(tmp_path)
    monkeypatch.setattr(staging_file, "memory_bytes", lambda: 100 * MIB)
    has_everything(tmp_path)
    assert slot_count(tmp_path)[0] == 1024


@pytest.mark.parametrize(
    ("own", "limits"),
    [
        ("0::/a/b", {"a/b/memory.max": "max", "a/memory.max": 64 * MIB, "c/memory.max": MIB}),
        ("0::/a", {"a/memory.max": GIB, "a/memory.high": 64 * MIB}),
        ("5:cpu:/\n4:memory:/docker/id", {"memory/memory.limit_in_bytes": 64 * MIB}),
    ],
)
def test_a_control_groups_limit_counts(tmp_path, monkeypatch, own, limits):
    for name, text in {"own": own, **limits}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(machine, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    assert machine.memory_bytes() == 64 * MIB


def test_a_small_tmpfs_gives_less_and_a_full_one_nothing(tmp_path, monkeypatch):
    need_root()
    succeeds("create", path := tmp_path / "volume", "--size", "2G")
    with small_disk(tmp_path, 26 * MIB, "tmpfs") as place:
        monkeypatch.setenv(tmpfs.VARIABLE, str(place))
        slots, memory = slot_count(path)
        assert slots == 1024 and memory.parent == place
        with Volume.open(path) as volume, filled_up(place):
            volume.write(0, os.urandom(6 * MIB))
        with filled_up(place):
            assert kill(path) is None
            has_everything(path)


@pytest.mark.parametrize("value", ["shm", "/nowhere", "/proc"])
def test_a_place_that_is_no_tmpfs_is_refused_by_name(path, monkeypatch, value):
    monkeypatch.setenv(tmpfs.VARIABLE, value)
    with pytest.raises(VolumeError, match=f"NBDSEQ_STAGING must be .* {value!r}"):
        Volume.open(path)


class TestPlaces:
    @pytest.fixture(autouse=True)
    def host(self, place, tmp_path, monkeypatch):
        """A machine of the test's own, whose first process has this one's mounts."""
        need_root()
        for name in (tmpfs.VARIABLE, "container", "INVOCATION_ID"):
            monkeypatch.delenv(name, raising=False)
        self.run, self.shm, self.systemd = place / "run", place, tmp_path / "systemd"
        monkeypatch.setattr(tmpfs, "PROVIDED", self.run)
        monkeypatch.setattr(tmpfs, "SHARED", self.shm)
        monkeypatch.setattr(tmpfs, "_SIGNS_OF_LOGIND", [self.systemd])
        monkeypatch.setattr(tmpfs, "_INIT_MOUNTS", Path("/proc/self/mountinfo"))
        monkeypatch.setattr(tmpfs, "_HOST_PID_NAMESPACE", os.readlink("/proc/self/ns/pid"))

    def test_only_root_relies_on_shared_memory_under_systemd(self):
        assert [*tmpfs.places(USER)] == [self.run / str(USER), self.shm]
        self.systemd.mkdir()
        assert [*tmpfs.places(USER)] == [self.run / str(USER)]
        assert [*tmpfs.places(0)] == [self.run / "root", self.shm]

    def test_a_hardened_unit_relies_only_on_what_root_has_provided(self, monkeypatch):
        tmpfs.provide(USER)
        monkeypatch.setattr(tmpfs, "_INIT_MOUNTS", Path("/proc/hidden"))
        assert [*tmpfs.places(USER)] == [self.run / str(USER)]
        assert not [*tmpfs.places(OTHER)]
        self.run.chmod(0o777)
        assert not [*tmpfs.places(USER)]

    def test_a_container_relies_on_none(self, monkeypatch):
        with monkeypatch.context() as patch:
            patch.setenv("container", "docker")
            assert not [*tmpfs.places(0)]
        monkeypatch.setattr(tmpfs, "_HOST_PID_NAMESPACE", "pid:[1]")
        assert not [*tmpfs.places(0)]


def test_a_server_with_a_tmpfs_of_its_own_loses_nothing_with_it(path, monkeypatch):
    need_root()
    need_programs("unshare")
    monkeypatch.delenv(tmpfs.VARIABLE)
    program = (
        "import nbdseq, os, sys; volume = nbdseq.Volume.open(sys.argv[1]);"
        f"volume.write(0, b's' * {BLOCK}); os._exit(0)"
    )
    script = 'mount -t tmpfs none /dev/shm; mount -t tmpfs none /run; exec "$@"'
    run("unshare", "--mount", "sh", "-ec", script, "sh", sys.executable, "-c", program, path)
    assert STAGED in (path / "staging").read_bytes()
