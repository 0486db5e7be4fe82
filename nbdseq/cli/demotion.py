"""A server that a keeper starts on another user's volume runs as that user.

It starts as root and changes over, since root has named files and places that the owner may not
reach: a key file, a socket, the installation, even the way to the volume. It keeps no privilege.
"""

import argparse
import os
import pwd
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ftl.core.errors import VolumeError
from ftl.volume import tmpfs
from ftl.volume.directory import VolumeDirectory
from ftl.volume.owner import Owner
from nbdseq.cli.endpoints import Endpoints
from nbdseq.host import storage


@contextmanager
def opening(arguments: argparse.Namespace, endpoints: Endpoints, *, wanted: bool) -> Iterator[None]:
    """Around the opening of the volume. May change `arguments.volume` to another way there."""
    directory = VolumeDirectory(path := arguments.volume)
    files = directory.manifest_path, directory.map_path, directory.staging_path
    if not (wanted and (owner := Owner.of(path.resolve(), *files))):
        yield
        return
    endpoints.claim_outside(path)
    if arguments.key_file:
        _ = arguments.key_file.secret
    stored = _storage(directory)
    installation = {*filter(os.path.isdir, sys.path), str(Path(__file__).parents[2])}
    opened = {name: os.open(name, os.O_PATH) for name in {str(path), *installation}}
    tmpfs.provide(owner.user)
    _act_as(owner)
    ways = _ways_around(opened)
    arguments.volume = Path(ways.get(str(path), path))
    _import_through(ways)
    reached = (arguments.volume / each for each in stored)
    if all(os.access(each, os.R_OK | os.W_OK, effective_ids=True) for each in reached):
        os.setresuid(owner.user, owner.user, owner.user)
        yield
    else:
        # Such as a block device. Root opens only what it has made sure is the volume's.
        os.seteuid(0)
        yield
        os.setresuid(owner.user, owner.user, owner.user)


def _storage(directory: VolumeDirectory) -> list[Path]:
    """As seen from the directory. Whatever is wrong with it, the opening will say."""
    paths = [directory.staging_path, directory.map_path]
    paths += filter(None, [storage.vetted_data(directory.path)])
    if directory.cache_path.exists():
        from ftl.volume import caching

        with suppress(VolumeError):
            paths += [record.path(directory)] if (record := caching.read_record(directory)) else []
    home = directory.path
    found = filter(os.path.exists, paths)
    return [path.relative_to(home) if path.is_relative_to(home) else path for path in found]


def _act_as(owner: Owner) -> None:
    # The files may well have root's group.
    group, groups, name, home = owner.group or owner.user, [], f"user {owner.user}", "/"
    with suppress(KeyError):
        entry = pwd.getpwuid(owner.user)
        group, name, home = entry.pw_gid, entry.pw_name, entry.pw_dir
        groups = os.getgrouplist(name, group)
    try:
        os.setgroups(groups)
        os.setresgid(group, group, group)
        os.seteuid(owner.user)
    except OSError as error:
        raise VolumeError(f"cannot run as {name}, who owns the volume: {error.strerror}") from None
    os.environ["HOME"] = home


def _ways_around(opened: dict[str, int]) -> dict[str, str]:
    """For each open directory that is behind one that this user may not enter."""
    ways = {}
    for name, descriptor in opened.items():
        if os.path.exists(name):
            os.close(descriptor)
        else:
            ways[name] = f"/proc/self/fd/{descriptor}"
    return ways


def _import_through(ways: dict[str, str]) -> None:
    def rerouted(entry: str) -> str:
        for name in sorted(ways, key=len, reverse=True):
            if Path(entry).is_relative_to(name):
                return ways[name] + entry.removeprefix(name)
        return entry

    packages = (getattr(module, "__dict__", {}).get("__path__") for module in sys.modules.values())
    for entries in (sys.path, *packages):
        if isinstance(entries, list):
            entries[:] = map(rerouted, entries)
