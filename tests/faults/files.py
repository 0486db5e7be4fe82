"""A small volume in real files, a model of its contents, and the commands run on it."""

import errno
import re
from contextlib import contextmanager
from random import Random

import pytest

from ftl.core.errors import DamageError
from ftl.volume.staging_file import memory_path
from nbdseq import Volume
from nbdseq.cli import main
from tests.ftl.harness import BLOCK

SIZE = 256 * BLOCK
SOUND, DAMAGED, COULD_NOT_CHECK = 0, 1, 2


def create(path, *options):
    shape = ["--size", str(SIZE), "--spare", "60%", "--segment-size", "64K"]
    assert (
        main(["create", str(path / "volume"), "--data", str(path / "data"), *shape, *options]) == 0
    )


class Files:
    def __init__(self, path, capsys, *options):
        self.root, self.directory, self.data = path, path / "volume", path / "data"
        self._capsys = capsys
        self.random = Random(0)
        create(path, *options)
        self.model = bytearray(SIZE)
        with Volume.open(self.directory) as volume:
            self.write(volume, 0, 256)
            for _ in range(30):
                self.write(volume, self.random.randrange(250), 6)
            volume.trim(100 * BLOCK, 20 * BLOCK)
            self.model[100 * BLOCK : 120 * BLOCK] = bytes(20 * BLOCK)

    def write(self, volume, block, count):
        data = self.random.randbytes(count * BLOCK)
        volume.write(block * BLOCK, data)
        self.model[block * BLOCK : (block + count) * BLOCK] = data

    def run(self, command, *more):
        self._capsys.readouterr()
        code = main([command, str(self.directory), *map(str, more)])
        captured = self._capsys.readouterr()
        assert "Traceback" not in captured.err
        return code, captured.out + captured.err

    def check(self):
        """Which must change no byte, and make no file."""
        before = self.contents()
        outcome = self.run("check")
        assert self.contents() == before
        return outcome

    def contents(self):
        return {path: path.read_bytes() for path in self.root.rglob("*") if path.is_file()}

    @contextmanager
    def killed(self):
        """The open volume. Afterwards its files are as a kill would have left them."""
        with Volume.open(self.directory) as volume:
            yield volume
            contents = self.contents()
            memory = memory_path(self.directory / "staging")
            staged = memory.read_bytes()
        memory.write_bytes(staged)
        self.restore(contents)

    def restore(self, contents, under=None):
        for path, data in contents.items():
            if path.is_relative_to(under or self.root):
                path.write_bytes(data)

    def failing_blocks(self):
        """Every other block must be right."""
        failing = []
        with Volume.open(self.directory, read_only=True) as volume:
            for at in range(0, SIZE, BLOCK):
                try:
                    assert volume.read(at, BLOCK) == self.model[at : at + BLOCK], f"byte {at}"
                except OSError as error:
                    assert error.errno == errno.EIO
                    failing.append(at // BLOCK)
        return failing

    def flip(self, offset):
        with self.data.open("r+b") as file:
            file.seek(offset)
            byte = file.read(1)[0]
            file.seek(offset)
            file.write(bytes([byte ^ 1]))

    def place_of(self, block):
        return self.data.read_bytes().index(self.model[block * BLOCK : (block + 1) * BLOCK])

    def assert_whole(self):
        with Volume.open(self.directory) as volume:
            assert volume.read(0, SIZE) == self.model
        assert self.check()[0] == SOUND

    def assert_refused_until_recovered(self, reason="", force=False):
        code, text = self.check()
        assert code == DAMAGED and "nbdseq recover" in text and reason in text
        data = self.data.read_bytes()
        with pytest.raises(DamageError, match=reason or None):
            Volume.open(self.directory)
        assert self.data.read_bytes() == data
        code, text = self.run("recover", "--data", self.data)
        if force:
            assert code == 1 and "--force" in text and self.data.read_bytes() == data
            code, text = self.run("recover", "--data", self.data, "--force")
        assert code == 0
        self.assert_whole()
        return text


def listed(text, fate):
    """The blocks on the lines that begin with this word."""
    ranges = re.findall(rf"^{fate}: offset (\d+), length (\d+)$", text, re.MULTILINE)
    return [at // BLOCK for o, n in ranges for at in range(int(o), int(o) + int(n), BLOCK)]
