import os

from ftl.core import mountinfo


def test_odd_names_and_optional_fields(tmp_path):
    (table := tmp_path / "table").write_bytes(
        b"30 1 8:2 / / rw,noatime shared:1 master:2 - ext4 /dev/sda2 rw,lazytime\n"
        b"31 30 0:45 /sub /a\\040b\\012\r\xff ro - tmpfs  rw\n"
    )
    first, second = mountinfo.read(table)
    options = ["rw", "noatime"], "ext4", "/dev/sda2", ["rw", "lazytime"]
    assert first == (os.makedev(8, 2), "/", "/", *options, True, 30)
    assert second[1:-2] == ("/sub", os.fsdecode(b"/a b\n\r\xff"), ["ro"], "tmpfs", "", ["rw"])
    assert not second.follows and second.number == 31
