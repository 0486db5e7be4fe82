"""The command's end of `backup set`, `now` and `off`, whether the volume is served or not.

`set` succeeds only once a sender has written to the target, from the place and as the user that
it will always do that. Otherwise it takes back all that it has done.
"""

import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ftl.core.errors import VolumeError
from ftl.devices.s3.cipher import PLAIN
from ftl.devices.s3.key_file import KeyFile
from ftl.devices.s3.settings import Location
from ftl.engine.layout import Progress
from ftl.volume.directory import Manifest, VolumeDirectory
from nbdseq.backup import folders, stopped
from nbdseq.backup import settings as records
from nbdseq.backup.child import owner_of
from nbdseq.backup.points import Listing
from nbdseq.backup.settings import Origin, Settings
from nbdseq.backup.source import ONLY_LOGS
from nbdseq.backup.stores import (
    MARKERS,
    UNFINISHED_SUFFIX,
    BrokenError,
    Store,
    locate,
    open_store,
    overlap,
)
from nbdseq.backup.target import OWNER, Claim, Marker, Target, encryption
from nbdseq.backup.tenure import last_writer
from nbdseq.backup.units import Unit
from nbdseq.control.backup import BACK_UP, SET_BACKUP
from nbdseq.control.caller import ask_server, find_server

log = logging.getLogger(__name__)

#: What file systems and desktops put into an empty disk.
_LITTER = ("lost+found", "System Volume Information", "$RECYCLE.BIN", "@eaDir", "#recycle")
_PROXIES = ("http_proxy", "https_proxy", "no_proxy")
_AWS_FILES = (
    "AWS_PROFILE",
    "AWS_DEFAULT_PROFILE",
    "AWS_CONFIG_FILE",
    "AWS_SHARED_CREDENTIALS_FILE",
)


def set_backup(
    path: Path, target: str, every_seconds: float, keep_seconds: float, key_file: KeyFile | None
) -> bool:
    """Returns whether the volume is served, and so has begun."""
    directory, target = VolumeDirectory(path), locate(target)
    manifest = directory.read_manifest()
    if manifest.geometry.layout != "log":
        raise VolumeError(ONLY_LOGS)
    unit, is_folder, earlier = Unit.of(directory), not Location.parse(target), None
    with suppress(VolumeError):
        earlier = records.load(directory, Settings, manifest.volume_id)
    with ExitStack() as stack:
        if is_folder:
            folders.refuse_unfit(Path(target), directory)
            stack.enter_context(folders.made(Path(target)))
        elif manifest.data and overlap(target, manifest.data):
            raise VolumeError(f"the volume's own data is at {manifest.data}; name another prefix")
        store = stack.enter_context(closing(open_store(target)))
        opened, token = stack.enter_context(_claimed(store, directory, manifest, earlier, key_file))
        if is_folder:
            owner = unit.owner if unit and not os.geteuid() else owner_of(directory)
            stack.enter_context(folders.given(Path(target), owner))
        if is_folder and unit:
            stack.enter_context(unit.installed())
        settings = Settings(
            manifest.volume_id.hex(),
            target,
            opened.id,
            every_seconds,
            keep_seconds,
            tokens=[token],
            home=records.home_of(directory),
            data_key=opened.cipher.data_key.hex() or None,
            environment={} if is_folder else _bucket_environment(),
            unit=unit.name if is_folder and unit else None,
            is_fresh=True,
        )
        if server := find_server(path):
            ask_server(server, SET_BACKUP, {"settings": asdict(settings)}, lambda *_: None)
        else:
            stopped.with_agent(path, key_file, lambda agent: agent.change(settings))
    if is_folder:
        folders.warn_of_shared_fate(Path(target), directory)
    elif unit:
        unit.remove()
    return server is not None


def refuse_unfit(path: Path, target: str, key_file: KeyFile | None) -> None:
    """What `set_backup` would refuse, as far as reading can tell. The volume need not exist yet."""
    directory = VolumeDirectory(path)
    if key_file:
        encryption()
        key_file.secret_to_lock_with()
    if not Location.parse(target):
        folders.refuse_unfit(Path(target), directory)
        if not os.path.lexists(target):
            return
    with closing(open_store(target)) as store:
        listing = Listing(store.names())
        if not (listing.points or listing.names & set(MARKERS)):
            _refuse_occupied(store, listing)
        elif directory.manifest_path.exists():
            Marker.read(store).unlock(key_file, store.name)
        else:
            raise VolumeError(
                f"{store.name} holds the backup of another volume; name another target, or get "
                "that one's files back with nbdseq restore"
            )


def back_up_now(path: Path, key_file: KeyFile | None, progress: Progress) -> dict[str, Any]:
    if server := find_server(path):
        return dict(ask_server(server, BACK_UP, {}, progress))
    directory = VolumeDirectory(path)
    if not records.load(directory, Settings, directory.read_manifest().volume_id):
        raise VolumeError(records.NOT_SET)
    return stopped.with_agent(path, key_file, lambda agent: agent.back_up(progress))


def turn_off(path: Path) -> bool:
    """Returns whether a backup was set."""
    directory, was_set = VolumeDirectory(path), True
    volume_id = directory.read_manifest().volume_id
    with suppress(VolumeError):
        was_set = records.load(directory, Settings, volume_id) is not None
    if was_set and (server := find_server(path)):
        ask_server(server, SET_BACKUP, {"settings": None}, lambda *_: None)
    elif was_set:
        with directory.locked():
            records.replace_settings(directory, None)
    if unit := Unit.of(directory):
        unit.remove()
    return was_set


@contextmanager
def _claimed(
    store: Store,
    directory: VolumeDirectory,
    manifest: Manifest,
    earlier: Settings | None,
    key_file: KeyFile | None,
) -> Iterator[tuple[Target, str]]:
    """With the token that lets a sender take it. If the block fails, a new one is emptied again."""
    listing, volume = Listing(store.names()), manifest.volume_id.hex()
    if listing.points or listing.names & set(MARKERS):
        marker = Marker.read(store)
        target = Target(store, marker.unlock(key_file, store.name), marker.id)
        yield target, _token_for(target, directory, manifest)
        return
    if earlier and earlier.target == store.name and not Location.parse(store.name):
        raise VolumeError(
            f"the backup that was at {store.name} is not there; mount its disk or share, or run "
            "nbdseq backup off first to begin a new one"
        )
    _refuse_occupied(store, listing)
    cipher = encryption().generate(key_file) if key_file else PLAIN
    marker = Marker.new(cipher)
    try:
        marker.write(store)
        (claim := Claim(marker.id, volume, os.urandom(16).hex())).write(store)
        yield Target(store, cipher, marker.id), claim.token
    except BaseException:
        with suppress(VolumeError):
            # An interrupted command cannot know whether its server has gone ahead.
            now = records.load(directory, Settings, manifest.volume_id)
            if not (now and now.target_id == marker.id):
                store.delete([OWNER, *MARKERS])
        raise


def _token_for(target: Target, directory: VolumeDirectory, manifest: Manifest) -> str:
    volume = manifest.volume_id.hex()
    try:
        claim = Claim.read(target.store)
    except BrokenError:
        claim = Claim(target.id, last_writer(target) or volume, "")
    origin = records.load(directory, Origin, manifest.volume_id)
    if claim.volume != volume and origin != Origin(volume, target.id, claim.volume):
        raise VolumeError(
            f"{target.store.name} holds the backup of another volume, and only a volume that is "
            "restored from it can take it over; name another target"
        )
    if not claim.token:
        (claim := Claim(target.id, claim.volume, os.urandom(16).hex())).write(target.store)
    return claim.token


def _refuse_occupied(store: Store, listing: Listing) -> None:
    if any(not _is_litter(name) for name in listing.names):
        raise VolumeError(f"{store.name} is not empty and holds no backup; name a new place in it")


def _is_litter(name: str) -> bool:
    return not name or name.startswith(".") or name.endswith(UNFINISHED_SUFFIX) or name in _LITTER


def _bucket_environment() -> dict[str, str]:
    """What this command has found in its variables and its home directory, as variables."""
    from botocore.session import get_session

    found = {
        name: text
        for name, text in os.environ.items()
        if name.startswith("AWS_") or name.lower() in _PROXIES
    }
    session = get_session()
    configured = session.get_scoped_config()
    for key, name in ("region", "DEFAULT_REGION"), ("endpoint_url", ""), ("ca_bundle", ""):
        if key in configured:
            found.setdefault(f"AWS_{name or key.upper()}", configured[key])
    credentials = session.get_credentials()
    if credentials and credentials.method in ("env", "shared-credentials-file", "config-file"):
        found = {name: text for name, text in found.items() if name not in _AWS_FILES}
        found["AWS_ACCESS_KEY_ID"] = credentials.access_key
        found["AWS_SECRET_ACCESS_KEY"] = credentials.secret_key
        if credentials.token:
            found["AWS_SESSION_TOKEN"] = credentials.token
            log.warning("the credentials are temporary, and the backup will stop when they expire")
    for name in found.keys() & {"AWS_CA_BUNDLE", *_AWS_FILES[2:]}:
        found[name] = os.path.abspath(found[name])
    return found
