"""Flags as people type them, and variables as systemd, Docker and the shell leave them."""

import json
import os
import re
import sys
from functools import partial

import pytest

from ftl.core.units import GIB, MIB
from nbdseq import Volume, VolumeError
from nbdseq.cli import COMMANDS, build_parser
from nbdseq.cli import arguments as types
from tests.nbdseq.cli.running import command, refusal, succeeds


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def parse(line):
    return build_parser().parse_args(types.with_units_joined(line.split()))


@pytest.mark.parametrize(
    ("words", "size_bytes"),
    [("v --size 1.2M", 308 * 4096), ("v --size 1.5 MiB", 3 * MIB // 2), ("--size=2 M v", 2 * MIB)],
)
def test_a_volume_gets_the_size_that_was_typed(words, size_bytes):
    succeeds("create", *words.split())
    assert json.loads(succeeds("info", "v", "--json"))["size_bytes"] == size_bytes


@pytest.mark.parametrize("size", ["10001K", "10004K"])
def test_growing_to_the_size_that_is_printed_changes_nothing(size):
    printed = re.search(r": (\S+) (MiB),", succeeds("create", "v", "--size", size))
    assert "already" in succeeds("grow", "v", "--size", *printed.groups())


def test_every_size_takes_its_unit_as_a_word_of_its_own():
    sizes = set()
    for module in COMMANDS.values():
        module.add_arguments(parser := types.Parser())
        sizes |= {each.option_strings[0] for each in parser._actions if each.type is types.size}
    assert {"--size", "--map-cache"} < sizes
    for option in sizes:
        assert types.with_units_joined([option, "4", "MiB"]) == [option, "4MiB"]


@pytest.mark.parametrize("words", ["--size 1048576 m", "--cache-sequential 0 m", "--port 1 m"])
def test_a_volume_may_be_named_like_a_unit(words):
    assert parse(f"serve {words}").volume.name == "m"


@pytest.mark.parametrize("dash", ["\N{EN DASH}", "\N{EM DASH}"])
def test_a_flag_from_a_word_processor_is_recognised(dash):
    assert "did you mean --size?" in refusal("create", "v", f"{dash}size", "1M")


def test_an_unset_shell_variable_is_not_the_working_directory():
    assert "VOLUME: the path is empty" in refusal("create", "", "--size", "1M")
    assert os.listdir() == []


@pytest.mark.parametrize("form", ["{}\r", " {} ", '"{}"', "'{}'", "{} # why", '"{}"\t#why\r'])
def test_what_a_file_leaves_around_a_value_is_dropped(monkeypatch, form):
    values = {"SIZE": "1 GiB", "PORT": "7", "BIND": "::1", "COMPRESSION": "lz4", "READ_ONLY": "yes"}
    for name, value in (values | {"METRICS_PORT": ""}).items():
        monkeypatch.setenv(f"NBDSEQ_{name}", form.format(value))
    found = parse("serve v")
    assert [getattr(found, name.lower()) for name in values] == [GIB, 7, "::1", "lz4", True]
    assert found.metrics_port is None


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        ("disk\r", "carriage return"),
        ("disk # the card", "a comment"),
        ('"disk"', "quotes"),
        ("disk ", "a space"),
        ("~/disk", "not expanded"),
        ("${HOME}/disk", "not expanded"),
    ],
)
def test_no_data_goes_to_a_path_that_was_not_meant(monkeypatch, value, cause):
    monkeypatch.setenv("NBDSEQ_DATA", value)
    message = refusal("create", "v", "--size", "1M")
    assert "NBDSEQ_DATA" in message and cause in message
    assert os.listdir() == []


def test_an_odd_path_is_taken_if_it_is_plausible_or_in_use(monkeypatch, tmp_path):
    (tmp_path / "old # disk").touch()
    for value in "old # disk", "Bob's disk #2":
        monkeypatch.setenv("NBDSEQ_DATA", value)
        assert parse("serve v").data == value


@pytest.mark.parametrize(
    ("name", "meant"),
    [
        ("NBDSEQ_KEYFILE", "NBDSEQ_KEY_FILE"),
        ("NBDSEQ_METRIC_PORT", "NBDSEQ_METRICS_PORT"),
        ("nbdseq_size", "NBDSEQ_SIZE"),
        ("\ufeffNBDSEQ_SPARE", "NBDSEQ_SPARE"),
        ("NBDSEQ_SERVICE_PORT", None),
        ("NBDSEQ_PORT_10809_TCP", None),
        ("NBDSEQ_PLACEMENT", None),
    ],
)
def test_a_misspelt_variable_is_pointed_out(monkeypatch, name, meant):
    monkeypatch.setenv(name, "1")
    done = command("create", "v", "--size", "1M")
    assert done.returncode == 0
    assert done.stderr.endswith(f"did you mean {meant}?\n") if meant else not done.stderr


def test_commands_and_the_api_say_that_they_need_64_bits(monkeypatch):
    monkeypatch.setattr(sys, "maxsize", (1 << 31) - 1)
    for words in ("create", "v", "--size", "1M"), ("info", "v"):
        assert "64-bit Python are required" in refusal(*words)
    assert command("check", "v").returncode == 2
    for call in partial(Volume.create, "v", "1M"), partial(Volume.open, "v"):
        with pytest.raises(VolumeError, match="64-bit Python are required"):
            call()
    assert os.listdir() == []
