"""Lists of mount options. In a list, the later of two that contradict each other wins."""

import re
from collections.abc import Iterable, Sequence

from ftl.core.errors import VolumeError

_ATIME = ("noatime", "relatime", "strictatime", "atime")
#: Linux lists only the first of each pair, and only while it is in force.
_SWITCHES = (
    ("ro", "rw"),
    ("noexec", "exec"),
    ("nosuid", "suid"),
    ("nodev", "dev"),
    ("sync", "async"),
    ("nodiratime", "diratime"),
    ("lazytime", "nolazytime"),
    ("nosymfollow", "symfollow"),
    ("discard", "nodiscard"),
)
_RIVALS = {option: group for group in (_ATIME, *_SWITCHES) for option in group}
#: They speak to mount(8) or to systemd, and leave no trace in a mount.
_IDLE = ("defaults", "auto", "noauto", "nofail", "_netdev")
#: With these, mount(8) would mount something other than the device, or nothing.
_REFUSED = ("bind", "rbind", "move", "remount", "loop", "offset", "sizelimit")


def parse(lists: Iterable[str]) -> list[str]:
    """Without those that are overruled. mount(8) would let noatime win wherever it stands."""
    options: list[str] = []
    for text in lists:
        if text.count('"') % 2:
            raise VolumeError(f"the options {text} have a quote that is not closed")
        for option in re.findall(r'(?:"[^"]*"|[^,"])+', text):
            if _name(option) in _REFUSED:
                raise VolumeError(f"-o {_name(option)} is not for mounting a volume; leave it out")
            options = then(options, [option])
    return options


def then(earlier: Sequence[str], later: Sequence[str]) -> list[str]:
    overruled = {rival for option in later for rival in _RIVALS.get(_name(option), ())}
    return [option for option in earlier if _name(option) not in overruled] + list(later)


def lacking(asked: Sequence[str], listed: Sequence[str], given: Sequence[str]) -> list[str]:
    """Those that are not in force on a mount that was `given` some, and has some `listed`.

    A file system lists its own options in words of its own, or not at all.
    """
    names = set(map(_name, listed))

    def holds(option: str) -> bool:
        if option == "strictatime":
            return not names & set(_ATIME)
        if option == "atime":
            return "noatime" not in names
        if option in _ATIME:
            return option in names
        if option in _RIVALS:
            return (_RIVALS[option][0] in names) == (option == _RIVALS[option][0])
        return option in (*listed, *given, *_IDLE) or option.startswith("x-")

    return [option for option in asked if not holds(option)]


def _name(option: str) -> str:
    return option.partition("=")[0]
