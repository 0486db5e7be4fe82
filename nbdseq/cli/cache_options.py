"""The options of a cache on a fast device. What is given is remembered, and the rest is kept."""

import argparse
import dataclasses
from contextlib import closing, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ftl.cache.settings import DEVICES, CacheSettings, parse_rules, parse_sections
from ftl.core.errors import VolumeError
from ftl.core.open_options import OpenOptions
from ftl.core.runtime import InlineRuntime
from ftl.volume.directory import VolumeDirectory
from ftl.volume.opening import OpenVolume
from nbdseq.cli import agreement, s3_options
from nbdseq.cli import arguments as types

if TYPE_CHECKING:
    from ftl.volume.caching import CacheRecord

#: From each field of `CacheSettings` to its option, and how that is declared.
_OPTIONS: dict[str, tuple[str, dict[str, Any]]] = {
    "size_bytes": (
        "--cache-size",
        {"type": types.size, "metavar": "SIZE", "help": "how much of it to use, such as 1G"},
    ),
    "sections": (
        "--cache-extents",
        {
            "type": types.checked(parse_sections),
            "metavar": "SIZES",
            "help": "a section for each extent size, with equal shares or such as 64K=50%%,1M "
            "(default: 64K,256K,1M)",
        },
    ),
    "erase_block_bytes": (
        "--cache-erase-block",
        {
            "type": types.size,
            "metavar": "SIZE",
            "help": "align sections to this too (default: to the largest extent only)",
        },
    ),
    "rules": (
        "--cache-rules",
        {
            "type": types.checked(parse_rules),
            "metavar": "RULES",
            "help": "send ranges of the volume to a section or past the cache, such as "
            "0-1G=64K,8G-=bypass (default: none)",
        },
    ),
    "sequential_bytes": (
        "--cache-sequential",
        {
            "type": types.size,
            "metavar": "SIZE",
            "help": "longer sequential runs bypass the cache; 0 caches them all (default: 4M)",
        },
    ),
    "limit_seconds": (
        "--cache-time-limit",
        {
            "type": float,
            "metavar": "SECONDS",
            "help": "how long an extent that is not full waits in memory (default: 10)",
        },
    ),
    "device": (
        "--cache-device",
        {"choices": DEVICES, "help": "plain storage, or emulated flash on it (default: file)"},
    ),
    "nand": (
        "--cache-nand",
        {"metavar": "SETTINGS", "help": "the emulated flash, as for --nand (default: slc)"},
    ),
}


def add_arguments(parser: argparse.ArgumentParser, *, can_drop: bool) -> None:
    group = parser.add_argument_group("a cache on a fast device, remembered from start to start")
    either = group.add_mutually_exclusive_group()
    either.add_argument("--cache", type=Path, metavar="PATH", help="a file or block device for it")
    if can_drop:
        either.add_argument(
            "--drop-cache", action="store_true", help="forget the cache, and delete or blank it"
        )
    for field, (option, declaration) in _OPTIONS.items():
        group.add_argument(option, dest=f"cache_{field}", **declaration)
    group.add_argument(
        "--cache-overwrite", action="store_true", help="overwrite whatever the cache target holds"
    )


def check_new(arguments: argparse.Namespace, layout: str, *, force: bool) -> "CacheRecord | None":
    """Before a volume is created: refuse a cache that it could not be given."""
    if getattr(arguments, "drop_cache", False) or not (arguments.cache or _given(arguments)):
        return None
    from ftl.cache import target
    from ftl.volume import caching

    directory = VolumeDirectory(arguments.volume)
    record = _wanted(arguments, directory, None)
    caching.refuse_unsuitable(directory, record, layout, directory.locate(arguments.data))
    directory.admit(path := record.path(directory))
    if path.exists() or path.parent != directory.path:
        target.check_target(path, record.settings, b"", force=force or arguments.cache_overwrite)
    return record


def add_to_new(arguments: argparse.Namespace, record: "CacheRecord", *, force: bool) -> None:
    from ftl.volume import caching

    directory = VolumeDirectory(arguments.volume)
    caching.set_cache(directory, record, force=force or arguments.cache_overwrite)


def apply(arguments: argparse.Namespace) -> None:
    """Bring the cache of a volume that exists in line with the options of `serve`."""
    if not (arguments.drop_cache or arguments.cache or _given(arguments)):
        return
    from ftl.volume import caching

    directory = VolumeDirectory(arguments.volume)
    if arguments.drop_cache:
        if directory.cache_path.exists():
            _try_opening(arguments, directory)
        caching.drop_cache(directory)
        return
    try:
        old = caching.read_record(directory)
    except VolumeError:
        old = None
    record, named = _wanted(arguments, directory, old), arguments.cache is not None
    if record != old or not record.path(directory).exists():
        _try_opening(arguments, directory)
    caching.set_cache(directory, record, make=named, force=arguments.cache_overwrite)


def _try_opening(arguments: argparse.Namespace, directory: VolumeDirectory) -> None:
    """A server that is going to refuse the volume must not change its cache first."""
    from ftl.volume.caching import SharedCacheError

    options, s3 = OpenOptions(read_only=True), s3_options.settings(arguments)
    # The options may be the very cure for that.
    with (
        suppress(SharedCacheError),
        closing(OpenVolume(directory, InlineRuntime(), options, s3, checking=True)) as volume,
    ):
        agreement.check_flash(arguments, volume)


def _given(arguments: argparse.Namespace) -> dict[str, Any]:
    values = {field: getattr(arguments, f"cache_{field}") for field in _OPTIONS}
    return {field: value for field, value in values.items() if value is not None}


def _wanted(
    arguments: argparse.Namespace, directory: VolumeDirectory, old: "CacheRecord | None"
) -> "CacheRecord":
    from ftl.volume.caching import CacheRecord, locate

    given = _given(arguments)
    if old:
        place = locate(directory, arguments.cache) if arguments.cache else old.place
        if given.get("device") == "file":
            given.setdefault("nand", "")
        return CacheRecord(place, dataclasses.replace(old.settings, **given))
    if not arguments.cache:
        raise VolumeError(f"{_OPTIONS[next(iter(given))][0]} needs --cache")
    if "size_bytes" not in given:
        raise VolumeError("--cache needs --cache-size")
    return CacheRecord(locate(directory, arguments.cache), CacheSettings(**given))
