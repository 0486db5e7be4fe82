"""The steps of `adopt` and `release`. Whatever stops one, the record says how to go on from there.

The folder stays in its place while it is copied, so a service that starts meanwhile has its data.
Then it is taken away, and only if nobody has it open and nothing in it has changed does the volume
take over. On the way back, the volume is mounted where no service finds it.
"""

import itertools
import os
import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from ftl.core.errors import VolumeError
from ftl.core.units import format_size
from ftl.devices.s3.key_file import KeyFile
from ftl.devices.s3.settings import Location
from ftl.volume.owner import Owner
from nbdseq.adoption import fitness, record, sizing, swap, trees, units, users, volumes
from nbdseq.adoption.record import Adoption, Phase
from nbdseq.backup import setup
from nbdseq.backup.stores import locate
from nbdseq.host import mounts


@dataclass(frozen=True)
class Request:
    folder: Path
    size_bytes: int | None = None
    #: One that has the contents already.
    volume: Path | None = None
    backup: str | None = None
    key_file: KeyFile | None = None


@dataclass(frozen=True)
class Mover:
    """Each of its two methods takes the lock."""

    bar: Callable[[str], AbstractContextManager[trees.Progress]]
    say: Callable[[str], None]
    warn: Callable[[str], None]

    def adopt(self, request: Request) -> Adoption:
        with record.locked():
            adoption = _recorded(request.folder)
            if adoption and adoption.phase in (Phase.COPYING, Phase.RETURNED):
                _refuse_doomed(request.volume, adoption)
                self._dissolve(adoption)
                adoption = None
            if not adoption:
                adoption = self._move_in(request)
            elif request.volume and str(request.volume) != adoption.volume:
                raise VolumeError(f"{request.folder} is adopted already, on {adoption.volume}")
            elif request.backup:
                adoption = adoption.saved(**_backup_of(request, Path(adoption.volume)))
            else:
                self.say(f"{request.folder} was adopted before, and keeps its volume and its size.")
            return self._set_backup(self._put_to_use(adoption), request.key_file)

    def release(self, folder: Path) -> Adoption:
        with record.locked():
            if not (adoption := _recorded(folder)):
                others = ", ".join(each.folder for each in record.every())
                raise VolumeError(
                    f"{folder} is not adopted{f'; these are: {others}' * bool(others)}"
                )
            if adoption.phase not in (Phase.COPYING, Phase.RETURNED):
                adoption = self._move_out(adoption)
            self._dissolve(adoption)
            return adoption

    def _move_in(self, request: Request) -> Adoption:
        folder = request.folder
        name = _name_for(request)
        volume = request.volume or volumes.VOLUMES.resolve() / name
        size_bytes, survey = self._check(request, volume)
        adoption = Adoption(name, str(folder), str(volume), os.urandom(4).hex())
        backup = _backup_of(request, volume)
        owner = None if request.volume else volumes.server_user(folder)
        if (target := backup.get("backup")) and not (request.volume or Location.parse(target)):
            volumes.refuse_unwritable(Path(target), owner)
        adoption = adoption.saved(keeps_volume=bool(request.volume), **backup)
        with self._on_failure(name, made=None if folder.exists() else folder):
            folder.mkdir(exist_ok=True)
            adoption = adoption.saved(placeholder=swap.make_placeholder(adoption))
            before = trees.stamp(folder)
            try:
                if request.volume:
                    self._try_out(adoption)
                else:
                    self._fill(adoption, owner, size_bytes, survey)
            except (VolumeError, OSError):
                # That would be the cause.
                _refuse_disturbed(folder, folder, before)
                raise
            volumes.set_routine(volume)
            # First, so that a boot can put the folder back.
            units.install(adoption)
            swap.take_away(adoption)
            _refuse_disturbed(folder, adoption.aside, before)
            if os.listdir(folder):
                raise VolumeError(f"a program has just begun to use {folder}; stop it first")
            return adoption.saved(phase=Phase.MOVED)

    def _check(self, request: Request, volume: Path) -> tuple[int, trees.Survey]:
        """Changes nothing. Returns the size of a new volume."""
        folder = request.folder
        if folder.exists() and not folder.is_dir():
            raise VolumeError(f"{folder} is not a folder")
        if not (needed := folder.parent if request.volume else folder).exists():
            raise VolumeError(f"{needed} does not exist")
        fitness.refuse_unfit(folder, volume)
        units.refuse_unable()
        volumes.refuse_unable()
        if folder.exists():
            users.refuse(folder)
        if request.volume:
            volumes.refuse_unfit(volume)
            if volume.parent == volumes.VOLUMES.resolve() and units.is_taken(volume.name):
                raise VolumeError(f"systemd has units for {volume}; disable and remove them first")
            if folder.exists() and os.listdir(folder):
                raise VolumeError(
                    f"{folder} is not empty, and the volume's files would take the place of its "
                    "own; move the folder away first"
                )
            return 0, trees.Survey()
        survey, disk = trees.survey(folder), fitness.existing(volume)
        free_bytes = trees.free_bytes(disk) - sizing.promised_bytes(volumes.VOLUMES)
        stays = disk.stat().st_dev == folder.stat().st_dev
        freed_bytes = survey.size_bytes * stays
        size_bytes = sizing.choose(survey, request.size_bytes, free_bytes, freed_bytes)
        if not stays:
            self.warn(
                "the files will leave their file system, and any encryption that it has, for "
                f"that of {volume}"
            )
        if survey.linked_outside:
            self.warn(
                f"{survey.linked_outside} of the files have hard links outside the folder, which "
                "will be files of their own"
            )
        return size_bytes, survey

    def _fill(
        self, adoption: Adoption, owner: Owner | None, size_bytes: int, survey: trees.Survey
    ) -> None:
        folder, volume = Path(adoption.folder), Path(adoption.volume)
        held, size = format_size(survey.size_bytes), format_size(size_bytes)
        self.say(f"Copying {held} to a new volume of {size}.")
        with self.bar("writing the data file") as progress:
            volumes.create(volume, owner, size_bytes, progress)
        volumes.mount(volume, staging := adoption.staging)
        # initdb and others want an empty folder. e2fsck makes this again if it needs it.
        (staging / "lost+found").rmdir()
        if os.statvfs(staging).f_favail < survey.entries:
            raise VolumeError(f"{survey.entries:,} files need a larger --size")
        with self.bar("copying") as progress:
            trees.copy(folder, staging, survey.size_bytes, progress)
        volumes.mount_afresh(staging)
        with self.bar("verifying") as progress:
            trees.verify(folder, staging, survey.size_bytes, progress)
        volumes.unmount(volume, staging)

    def _try_out(self, adoption: Adoption) -> None:
        volumes.mount(Path(adoption.volume), adoption.staging)
        volumes.unmount(Path(adoption.volume), adoption.staging)

    def _put_to_use(self, adoption: Adoption) -> Adoption:
        """Once the volume counts. Another copy is deleted only after the unit has worked."""
        if adoption.phase == Phase.RELEASING:
            self._leave_staging(adoption)
            adoption = adoption.saved(phase=Phase.MOVED)
        swap.settle(adoption)
        if adoption.keeps_volume:
            volumes.give_to_server_user(Path(adoption.volume), Path(adoption.folder))
        units.install(adoption)
        units.start(adoption)
        if adoption.phase == Phase.MOVED:
            trees.remove(adoption.work)
            adoption = adoption.saved(phase=Phase.ADOPTED, keeps_volume=False)
        return adoption

    def _set_backup(self, adoption: Adoption, key_file: KeyFile | None) -> Adoption:
        """Last, since a target belongs to the first volume that claims it."""
        if not adoption.backup:
            return adoption
        key_file = key_file or (KeyFile(adoption.key_file) if adoption.key_file else None)
        try:
            volumes.set_backup(Path(adoption.volume), adoption.backup, key_file)
        except (VolumeError, OSError) as error:
            adoption.saved(backup=None, key_file=None)
            raise VolumeError(
                f"{adoption.folder} is adopted and ready for use, but has no backup: {error}; put "
                "that right, and run the same command again"
            ) from None
        self.say(f"Backing it up to {adoption.backup}. The first point is under way.")
        if key_file:
            self.say("Keep a copy of the key file elsewhere: nothing can be restored without it.")
        return adoption.saved(backup=None, key_file=None)

    def _move_out(self, adoption: Adoption) -> Adoption:
        folder, volume, staging = Path(adoption.folder), Path(adoption.volume), adoption.staging
        copy = replace(adoption, phase=Phase.RELEASING).aside
        if copy.exists():
            trees.remove(copy)
        users.refuse(folder)
        _survey_for_return(folder, folder)
        adoption = adoption.saved(phase=Phase.RELEASING)
        with self._on_failure(adoption.name):
            units.stop(adoption)
            volumes.unmount(volume, folder)
            if mounts.at(str(folder)):
                raise VolumeError(f"another file system is mounted on {folder}; unmount it first")
            self._leave_staging(adoption)
            volumes.mount(volume, staging)
            size_bytes = _survey_for_return(staging, folder).size_bytes
            self.say(f"Copying {format_size(size_bytes)} back.")
            swap.make_work(adoption)
            copy.mkdir()
            with self.bar("copying") as progress:
                trees.copy(staging, copy, size_bytes, progress)
            with self.bar("verifying") as progress:
                trees.verify(staging, copy, size_bytes, progress)
            return adoption.saved(
                phase=Phase.RETURNED,
                placeholder=folder.stat().st_ino,
                keeps_volume=volumes.is_worth_keeping(volume),
            )

    def _dissolve(self, adoption: Adoption) -> None:
        """Once the folder counts: put it in its place, and remove all else, the record last."""
        swap.settle(adoption)
        units.remove(adoption)
        # All that it could still complain of is a volume that no longer counts.
        with suppress(VolumeError):
            self._leave_staging(adoption)
        if adoption.phase == Phase.RETURNED and adoption.work.exists():
            trees.remove(replace(adoption, phase=Phase.MOVED).aside)
        if not swap.remove_placeholder(adoption):
            self.warn(f"{adoption.work} is left, since something has put files there")
        if not adoption.keeps_volume:
            volumes.remove(Path(adoption.volume))
        adoption.forget()

    def _leave_staging(self, adoption: Adoption) -> None:
        volumes.unmount(Path(adoption.volume), adoption.staging)
        with suppress(FileNotFoundError):
            adoption.staging.rmdir()

    @contextmanager
    def _on_failure(self, name: str, made: Path | None = None) -> Iterator[None]:
        """Undoes the move if the record, as it is on the disk, has not got past the copy."""
        try:
            yield
        except BaseException:
            try:
                adoption = record.load(name)
                if adoption and adoption.phase == Phase.COPYING:
                    self._dissolve(adoption)
                    if made:
                        made.rmdir()
                elif adoption and adoption.phase == Phase.RELEASING:
                    if adoption.aside.exists():
                        trees.remove(adoption.aside)
                    self._put_to_use(adoption)
            except (VolumeError, OSError) as error:
                self.warn(f"not all could be undone: {error}")
            raise


def _recorded(folder: Path) -> Adoption | None:
    """A move cannot go on unseen: the copy that counts may be on the disk that is away."""
    adoption = record.of_folder(folder)
    if adoption and adoption.placeholder and not folder.exists():
        raise VolumeError(f"{folder} is missing; mount its disk, or else make the folder again")
    return adoption


def _refuse_doomed(volume: Path | None, unfinished: Adoption) -> None:
    """It is either a part of a copy, or something else that has since been given its name."""
    if volume == Path(unfinished.volume) and volume.exists() and not unfinished.keeps_volume:
        raise VolumeError(
            f"an interrupted move of {unfinished.folder} left its volume at {volume}, to be "
            "deleted; if another volume is there now, rename that first"
        )


def _name_for(request: Request) -> str:
    """After the folder, in letters that need no escapes in a unit's name."""
    folder, volume = request.folder, request.volume
    if volume and volume.parent == volumes.VOLUMES.resolve():
        folder = volume
    stem = re.sub(r"[^A-Za-z0-9_.]+", "-", folder.name).strip("-.")[:40] or "folder"
    names = (f"{stem}-{number}" if number > 1 else stem for number in itertools.count(1))
    return next(
        name
        for name in names
        if not (record.load(name) or units.is_taken(name))
        and not (os.path.lexists(path := volumes.VOLUMES.resolve() / name) and path != volume)
    )


def _backup_of(request: Request, volume: Path) -> dict[str, str | None]:
    """For the record. Refuses what can be known to fail, before the long copy."""
    if not request.backup:
        return {}
    target, key_file = locate(request.backup), request.key_file
    if Path(os.path.realpath(target)).is_relative_to(request.folder):
        raise VolumeError(f"{target} is inside {request.folder}; name a folder on another disk")
    setup.refuse_unfit(volume, target, key_file)
    return {"backup": target, "key_file": os.path.abspath(key_file) if key_file else None}


def _refuse_disturbed(folder: Path, place: Path, stamp: int) -> None:
    users.refuse(folder, place)
    if trees.stamp(place) != stamp:
        raise VolumeError(
            f"something changed {folder} while it was copied, so it stays as it is; stop whatever "
            "writes there, such as a timer or a cron job"
        )


def _survey_for_return(source: Path, folder: Path) -> trees.Survey:
    if not mounts.at(str(source)):
        return trees.Survey()
    survey, free_bytes = trees.survey(source), trees.free_bytes(folder.parent)
    if (needed_bytes := survey.size_bytes + sizing.MARGIN_BYTES) > free_bytes:
        raise VolumeError(
            f"the files need {format_size(needed_bytes)} of room beside the volume, and the disk "
            f"has {format_size(free_bytes)}; free some"
        )
    return survey
