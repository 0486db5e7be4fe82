"""Merging lists of mount options, and telling whether a mount has them."""

import pytest

from nbdseq import VolumeError
from nbdseq.host import options


@pytest.mark.parametrize(
    ("lists", "expected"),
    [
        (["ro", "noexec"], "noatime discard=async ro noexec"),
        (["relatime"], "discard=async relatime"),
        (["strictatime,nodiscard", "atime"], "nodiscard atime"),
        (["ro,,noexec", "", "rw"], "noatime discard=async noexec rw"),
        (['context="a,ro,b",discard=sync'], 'noatime context="a,ro,b" discard=sync'),
    ],
)
def test_the_later_option_wins(lists, expected):
    assert options.then(["noatime", "discard=async"], options.parse(lists)) == expected.split()


@pytest.mark.parametrize("text", ["ro,bind", "remount", "offset=4096", "loop", 'context="a'])
def test_options_that_would_mount_something_else_are_refused(text):
    with pytest.raises(VolumeError, match=r"leave it out|not closed"):
        options.parse([text])


def test_the_kernel_is_believed_about_what_it_always_lists():
    listed, given = ["rw", "nosuid", "noatime", "discard=async", "commit=60"], ["ro", "barrier"]
    held = ["rw", "nosuid", "exec", "noatime", "discard", "commit=60", "barrier", "defaults", "x-a"]
    other = ["ro", "suid", "noexec", "relatime", "strictatime", "atime", "nodiscard", "commit=5"]
    other.append("discard=sync")
    assert options.lacking(held + other, listed, given) == other
    assert not options.lacking(["strictatime", "atime"], ["rw"], [])
