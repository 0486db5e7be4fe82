import os
import shutil
import sys
from contextlib import nullcontext
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

from ftl.core.errors import VolumeError
from ftl.volume.directory import VolumeDirectory
from ftl.volume.owner import Owner
from nbdseq.adoption import fitness, moves, record, swap, trees, units, users, volumes
from nbdseq.adoption.moves import Mover
from nbdseq.cli import main
from nbdseq.routine.settings import describe
from tests.nbdseq.adoption.machines import acl, contents, populate
from tests.rigs.commands import background, run
from tests.rigs.disks import filled_up, mounted
from tests.rigs.needs import need_programs, need_root

#: Each has the folder in another way, and then makes the file `ready`.
USES = {
    "open": "file = open('{}/again')",
    "directory": "os.chdir('{}/base')",
    "deleted": "file = open('{0}/gone', 'w'); os.unlink('{0}/gone')",
    "mapped": "file = open('{}/again'); map = mmap.mmap(file.fileno(), 0, prot=1); "
    "os.closerange(3, 99)",
    "socket": "os.chdir('/'); listener = socket.socket(socket.AF_UNIX); listener.bind('{}/s')",
    "container": "os.system('mount --bind \"{}/base\" /mnt')",
}


def refused(machine, match, move=None):
    """And nothing has changed."""
    before = contents(machine.folder), machine.leftovers()
    with pytest.raises(VolumeError, match=match) as caught:
        (move or machine.adopt)()
    assert (contents(machine.folder), machine.leftovers()) == before
    return str(caught.value)


def after(monkeypatch, module, name, action):
    real = getattr(module, name)
    monkeypatch.setattr(module, name, lambda *given: (real(*given), action(*given))[0])


@pytest.mark.slow
def test_a_real_volume_keeps_everything_there_and_back_and_after_a_restore(real_machine, tmp_path):
    need_programs("nbdfuse", "mkfs.ext4")
    machine, target = real_machine, str(tmp_path / "backup")
    os.setxattr(machine.folder.parent, "system.posix_acl_default", acl(99))
    expected = contents(machine.folder)
    machine.adopt(backup=target)
    assert os.path.ismount(machine.folder) and contents(machine.folder) == expected
    directory = VolumeDirectory(machine.volume)
    routine = describe(directory, directory.read_manifest().volume_id)
    assert (routine["snapshots"], routine["check_every_seconds"]) == ("24h,7d", 30 * 86400)
    assert main(["backup", "now", str(machine.volume)]) == 0
    machine.release()
    assert contents(machine.folder) == expected and not machine.leftovers()
    refused(machine, "backup of another volume", lambda: machine.adopt(backup=target))

    assert main(["restore", target, str(machine.volume)]) == 0
    refused(machine, "not empty", lambda: machine.adopt(volume=machine.volume))
    shutil.rmtree(machine.folder)
    machine.adopt(volume=machine.volume, backup=target)
    assert contents(machine.folder) == expected
    assert main(["snapshot", "create", str(machine.volume), "mine"]) == 0
    assert machine.release().keeps_volume
    assert contents(machine.folder) == expected and machine.leftovers() == [machine.volume]


@pytest.mark.parametrize("use", USES)
def test_a_folder_in_use_is_refused_with_the_process(machine, tmp_path, use):
    # A socket's path is short.
    if use == "socket" and len(bytes(machine.folder)) > 100:
        machine.folder = machine.folder.rename(machine.card / "s")
    code = f"import os, mmap, signal, socket; {USES[use].format(machine.folder)}"
    code += f"; open('{tmp_path}/ready', 'w').close(); signal.pause()"
    apart = ("unshare", "--mount") * (use == "container")
    with background(*apart, sys.executable, "-Sc", code, ready=(tmp_path / "ready").exists) as user:
        refused(machine, rf"in use by python\S* \(process {user.pid}\b")


def test_mounts_in_it_of_it_and_on_it_are_refused(machine, tmp_path):
    base = machine.folder / "base"
    with mounted("tmpfs", base, "-t", "tmpfs"):
        refused(machine, "base is mounted inside")
        refused(machine, "tmpfs is mounted on", lambda: machine.adopt(base))
        (base / "inner").mkdir()
        refused(machine, "needs a local file system", lambda: machine.adopt(base / "inner"))
    with mounted(base, tmp_path / "elsewhere", "--bind"):
        refused(machine, "also mounted on .*elsewhere")


def test_unfit_folders_and_backups_are_refused(machine, tmp_path):
    folder = machine.folder
    (tmp_path / "photos").mkdir()
    (tmp_path / "photos/one").touch()
    for match, options in {
        "does not exist": {"folder": folder / "typo"},
        "is not a folder": {"folder": folder / "again"},
        "the place of the volume": {"folder": machine.card},
        "must be at least": {"size_bytes": 1 << 20},
        "needs .* of room": {"size_bytes": 1 << 40},
        "is inside": {"backup": str(folder / "backup")},
        "holds no backup": {"backup": str(tmp_path / "photos")},
        "cannot make": {"backup": str(tmp_path / "no/disk")},
    }.items():
        refused(machine, match, lambda options=options: machine.adopt(**options))
    refused(machine, "is not adopted", machine.release)
    with record.locked():
        refused(machine, "is running")
    run("chattr", "+a", folder / "again")
    refused(machine, "append-only")


@pytest.mark.parametrize("exists", [False, True])
def test_a_backup_that_the_server_could_not_write_is_refused_before_the_copy(
    machine, tmp_path, monkeypatch, exists
):
    monkeypatch.setattr(volumes, "server_user", lambda _: Owner(900, 900))
    (closed := tmp_path / "closed").mkdir(0o700)
    if exists:
        (closed / "backup").mkdir()
    refused(machine, "cannot write to", lambda: machine.adopt(backup=str(closed / "backup")))
    assert [path.stat().st_uid for path in closed.iterdir()] == [0] * exists
    with TemporaryDirectory() as reachable:
        os.chmod(reachable, 0o700)
        volumes.refuse_unwritable(Path(reachable), Owner(900, 900))
        assert not os.stat(reachable).st_uid


def test_a_users_own_service_is_stopped_by_that_users_systemd(tmp_path):
    groups = "system.slice/db.service", "user@7.service/app.slice/a.service", "session-1.scope"
    for number, group in enumerate(groups):
        (tmp_path / str(number)).mkdir()
        (tmp_path / f"{number}/cgroup").write_text(f"1:cpu:/\n0::/{group}\n")
    assert users._advice([*map(users._units_of, tmp_path.iterdir())]) == (
        "systemctl stop db.service, and systemctl --user stop a.service as user 7"
    )


def test_a_change_during_the_copy_stays_and_the_move_is_undone(machine, monkeypatch):
    rows = machine.folder / "again"
    after(monkeypatch, trees, "verify", lambda *_: rows.write_bytes(b"x" * rows.stat().st_size))
    with pytest.raises(VolumeError, match="something changed"):
        machine.adopt()
    assert set(rows.read_bytes()) == set(b"x") and not machine.leftovers()


def test_a_service_that_starts_during_the_copy_keeps_its_folder(machine, monkeypatch, request):
    def start(*_):
        service = background("sleep", "99", cwd=machine.folder, ready=lambda: True)
        service.__enter__()
        request.addfinalizer(lambda: service.__exit__(None, None, None))

    after(monkeypatch, trees, "verify", start)
    refused(machine, "in use by sleep")


def overwrite(path):
    status = path.stat()
    with path.open("r+b") as file:
        file.write(b"?")
    os.utime(path, ns=(0, status.st_mtime_ns))


def unlink_twins(copy):
    times = copy.stat().st_mtime_ns
    run("cp", "-a", "--remove-destination", copy / "again", copy / "other")
    (copy / "other").rename(copy / "again")
    os.utime(copy, ns=(0, times))


FLAWS = {
    "contents": lambda copy: overwrite(copy / "sparse"),
    "list of files": lambda copy: (copy / "fifo").unlink(),
    "owner": lambda copy: os.lchown(copy / "link", 0, 0),
    "extended attributes": lambda copy: os.removexattr(copy, "system.posix_acl_default"),
    "hard links": unlink_twins,
}


@pytest.mark.parametrize("flaw", FLAWS)
def test_each_flaw_of_a_copy_is_found(tmp_path, flaw):
    need_root()
    populate(source := tmp_path / "source")
    (copy := tmp_path / "copy").mkdir()
    trees.copy(source, copy, 1, lambda *_: None)
    FLAWS[flaw](copy)
    with pytest.raises(VolumeError, match=f"differs in its .*{flaw}"):
        trees.verify(source, copy, 1, lambda *_: None)


def test_a_flawed_copy_never_counts(machine, monkeypatch):
    for move in machine.adopt, machine.release:
        with monkeypatch.context() as patch:
            after(patch, trees, "copy", lambda _, copy, *__: FLAWS["contents"](copy))
            refused(machine, "differs in its contents", move)
        move()


def test_units_that_start_at_once_each_put_their_folder_right(machine):
    machine.adopt().saved(phase=record.Phase.RELEASING)
    machine.drop_mounts()
    with record.locked(shared=True):
        machine.boot()
    assert (machine.folder / "again").exists()


def test_without_its_mount_the_folder_is_of_no_use_even_to_root(machine):
    machine.adopt()
    refused(machine, "adopted already", lambda: machine.adopt(machine.folder / "base"))
    refused(machine, "an adopted folder", lambda: machine.adopt(machine.folder.parent))
    machine.drop_mounts()
    for act in (machine.folder / "new").touch, machine.folder.rmdir:
        with pytest.raises(PermissionError):
            act()
    machine.adopt()
    assert (machine.folder / "again").exists()


def test_the_earlier_copy_stays_until_the_unit_has_worked(machine, monkeypatch):
    expected = contents(machine.folder)
    with monkeypatch.context() as patch, pytest.raises(VolumeError, match="cannot mount"):
        after(patch, units, "install", lambda _: patch.setattr(volumes, "mount", fail))
        machine.adopt()
    assert contents(record.of_folder(machine.folder).aside) == expected
    machine.release()
    assert contents(machine.folder) == expected and not machine.leftovers()


def fail(*_):
    raise VolumeError("no device")


def test_release_needs_room_and_a_record_that_can_be_read(machine):
    machine.adopt()
    with filled_up(machine.card):
        refused(machine, "need .* of room", machine.release)
    path = next(record.RECORDS.iterdir())
    sound = path.read_text()
    path.write_text(sound.replace('"adopted"', '"adoptec"'))
    refused(machine, "is damaged", machine.release)
    path.write_text(sound)


def test_the_survey_counts_what_the_copy_of_a_preallocated_file_takes(machine):
    with (machine.folder / "log").open("wb") as file:
        os.posix_fallocate(file.fileno(), 0, 8 << 20)
    size_bytes = trees.survey(machine.folder).size_bytes
    (copy := machine.card / "copy").mkdir()
    run("cp", "-a", "--reflink=never", "-T", machine.folder, copy)
    assert (copy / "log").stat().st_blocks * 512 <= size_bytes < 9 << 20


def test_encrypted_files_are_not_copied_into_the_clear(machine, monkeypatch):
    # XFS, which the card has, cannot encrypt.
    monkeypatch.setattr(swap, "flags_of", lambda _: 0x800)
    refused(machine, "is encrypted")


def interrupted(machine, monkeypatch, move, module, name):
    """Nothing is undone, as after a kill."""
    with monkeypatch.context() as patch, pytest.raises(VolumeError, match="no device"):
        patch.setattr(module, name, fail)
        patch.setattr(Mover, "_on_failure", lambda *_, **__: nullcontext())
        move()
    machine.drop_mounts()


def test_a_folder_that_was_renamed_after_an_interruption_can_be_forgotten(machine, monkeypatch):
    interrupted(machine, monkeypatch, machine.adopt, trees, "verify")
    expected = contents(machine.folder)
    elsewhere = machine.folder.rename(machine.card / "elsewhere")
    with pytest.raises(VolumeError, match="make the folder again"):
        machine.release()
    machine.folder.mkdir()
    machine.release()
    assert contents(elsewhere) == expected and not machine.leftovers()


@pytest.mark.parametrize("name", ["adopt", "release"])
def test_a_move_is_not_forgotten_while_the_folders_disk_is_away(machine, monkeypatch, name):
    expected, move = contents(machine.folder), getattr(machine, name)
    if name == "release":
        machine.adopt()
    stop = (moves, "_refuse_disturbed") if name == "adopt" else (swap, "settle")
    interrupted(machine, monkeypatch, move, *stop)
    with mounted("tmpfs", machine.folder.parent, "-t", "tmpfs"):
        with pytest.raises(VolumeError, match="mount its disk"):
            machine.release()
        assert machine.volume.exists()
    move()
    assert contents(machine.folder) == expected


def test_a_volume_that_took_the_name_of_an_unfinished_one_is_not_deleted(machine, monkeypatch):
    interrupted(machine, monkeypatch, machine.adopt, volumes, "create")
    volumes.create(machine.volume)
    (restored := machine.volume / "files/restored").touch()
    monkeypatch.setattr(volumes, "refuse_unfit", lambda _: None)
    refused(machine, "rename that first", lambda: machine.adopt(volume=machine.volume))
    assert restored.exists()


def test_a_volume_that_cannot_be_mounted_leaves_no_folder_behind(machine, monkeypatch):
    machine.volume.mkdir(parents=True)
    monkeypatch.setattr(volumes, "refuse_unfit", lambda _: None)
    new = machine.folder.with_name("new")
    refused(machine, "no volume", lambda: machine.adopt(new, volume=machine.volume))
    assert not new.exists()


def test_a_move_to_another_file_system_is_pointed_out(machine, monkeypatch, tmp_path):
    monkeypatch.setattr(volumes, "VOLUMES", tmp_path / "volumes")
    monkeypatch.setattr(fitness, "_refuse_late", lambda _: None)
    machine.adopt()
    assert "leave their file system" in machine.said[0]


def test_the_server_runs_as_a_user_who_can_see_how_full_the_folder_is(tmp_path, monkeypatch):
    need_root()
    monkeypatch.setattr(volumes, "_USER", "nobody")
    monkeypatch.setattr(volumes, "_can_run", lambda _: True)
    (folder := tmp_path / "data").mkdir()
    tmp_path.chmod(0o700)
    assert volumes.server_user(Path("/root")) and not volumes.server_user(folder)
    assert volumes.server_user(Path("/not-yet-made"))
