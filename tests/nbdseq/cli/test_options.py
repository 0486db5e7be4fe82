import re
from pathlib import Path

import pytest

from ftl.core.errors import VolumeError
from ftl.core.units import GIB
from nbdseq.cli import COMMANDS, build_parser, listening
from nbdseq.cli.arguments import Parser
from nbdseq.server import Listen, Tls
from tests.nbdseq.cli.running import refusal


def parse(line):
    return build_parser().parse_args(line.split())


@pytest.mark.parametrize("name", COMMANDS)
def test_every_option_has_help(name):
    parser = Parser(description=COMMANDS[name].__doc__)
    COMMANDS[name].add_arguments(parser)
    assert [action.dest for action in parser._actions if not action.help] == []
    assert re.search(r"^  -h, --help", parser.format_help(), re.MULTILINE)


def options_in_help(capsys, *words):
    with pytest.raises(SystemExit) as ending:
        build_parser().parse_args(words)
    assert ending.value.code == 0
    text = capsys.readouterr().out
    return set(re.findall(r"^  (?:-\w[ A-Z]*, )?(--[\w-]+)", text, re.MULTILINE)), text


@pytest.mark.parametrize("name", COMMANDS)
def test_help_all_has_every_option_and_help_says_what_it_leaves_out(name, capsys):
    COMMANDS[name].add_arguments(parser := Parser())
    declared = {flag for flag in parser._option_string_actions if flag.startswith("--")}
    everything, _ = options_in_help(capsys, name, "--help-all")
    assert everything | {"--help-all"} == declared
    shown, text = options_in_help(capsys, name, "--help")
    if name in ("mount", "attach", "create", "serve", "restore"):
        assert "--size" in shown and len(shown) <= 8 and "--spare" not in text
        assert f"nbdseq {name} --help-all shows {len(everything - shown)} more options" in text
    else:
        assert shown == everything


def test_variables_stand_in_for_flags_and_flags_win(monkeypatch):
    monkeypatch.setenv("NBDSEQ_SIZE", "2G")
    monkeypatch.setenv("NBDSEQ_SEGMENT_SIZE", "nonsense, and never looked at")
    monkeypatch.setenv("NBDSEQ_READ_ONLY", "Yes")
    monkeypatch.setenv("NBDSEQ_FORCE", "0")
    monkeypatch.setenv("NBDSEQ_PLACEMENT", "none")
    monkeypatch.setenv("NBDSEQ_VICTIM", "")
    monkeypatch.setenv("NBDSEQ_VERSION", "1")
    monkeypatch.setenv("NBDSEQ_CACHE_OVERWRITE", "1")
    assert not parse("serve v --segment-size 1M").cache_overwrite
    create = parse("create v --segment-size 65536")
    assert (create.size, create.segment_bytes, create.force) == (2 * GIB, 65536, False)
    serve = parse("serve v --size 1G --segment-size 1M")
    assert (serve.size, serve.read_only, serve.placement, serve.victim) == (
        GIB,
        True,
        "none",
        "auto",
    )


@pytest.mark.parametrize(
    ("variable", "text"),
    [
        ("NBDSEQ_SIZE", "big"),
        ("NBDSEQ_PORT", "65536"),
        ("NBDSEQ_PORT", "tcp://nbdseq:10809"),
        ("NBDSEQ_READ_ONLY", "perhaps"),
        ("NBDSEQ_PLACEMENT", "best"),
    ],
)
def test_a_bad_value_names_its_variable(monkeypatch, capsys, variable, text):
    monkeypatch.setenv(variable, text)
    with pytest.raises(SystemExit, match="2"):
        parse("serve v")
    [line] = capsys.readouterr().err.splitlines()
    assert f"{variable}: {text!r}" in line


def test_a_value_refused_later_names_its_variable_too(monkeypatch, tmp_path):
    monkeypatch.setenv("NBDSEQ_SEGMENT_SIZE", "3M")
    assert "NBDSEQ_SEGMENT_SIZE" in refusal("create", tmp_path / "volume", "--size", "1G")


def test_a_flag_wins_over_the_variable_of_an_option_that_it_excludes(monkeypatch):
    def colours(*flags):
        parser = Parser()
        group = parser.add_mutually_exclusive_group(required=True)
        group.add_argument("--red")
        group.add_argument("--blue")
        arguments = parser.parse_args(flags)
        return arguments.red, arguments.blue

    monkeypatch.setenv("NBDSEQ_RED", "variable")
    assert colours() == ("variable", None)
    assert colours("--blue", "flag") == (None, "flag")


def test_a_flag_chooses_the_kind_of_listener(monkeypatch):
    assert listening.nbd(parse("serve v")) == Listen(None, "127.0.0.1", 10809)
    assert listening.metrics(parse("serve v --metrics-port 9")) == Listen(None, "127.0.0.1", 9)
    monkeypatch.setenv("NBDSEQ_SOCKET", "variable")
    monkeypatch.setenv("NBDSEQ_BIND", "::1")
    assert listening.nbd(parse("serve v --socket flag")) == Listen(Path("flag"))
    assert listening.nbd(parse("serve v --port 7")) == Listen(None, "::1", 7)
    for line in ("serve v", "serve v --socket flag --port 7"):
        with pytest.raises(VolumeError, match="either"):
            listening.nbd(parse(line))


@pytest.mark.parametrize(
    ("address", "name", "settings", "words"),
    [
        (("127.0.0.1", 10809), "disk", {}, "127.0.0.1 10809 /dev/nbd0 -name disk"),
        (("0.0.0.0", 7), "a b;$c", {}, "storage 7 /dev/nbd0 -name 'a b;$c'"),
        (("::", 7), "a\x1b\udcff", {"read_only": True}, "storage 7 /dev/nbd0 -readonly"),
        (Path("/run/my disk"), "d", {}, "-unix '/run/my disk' /dev/nbd0 -name d"),
        (Path("-d"), "d", {}, "-unix ./-d /dev/nbd0 -name d"),
        (
            ("::1", 7),
            "d",
            {"tls": Tls(Path("c"), Path("k"), Path("ca"))},
            "::1 7 /dev/nbd0 -name d -cacertfile ca-cert.pem -certfile client-cert.pem "
            "-keyfile client-key.pem -tlshostname ::1",
        ),
    ],
)
def test_attach_instructions(monkeypatch, address, name, settings, words):
    monkeypatch.setattr("socket.gethostname", lambda: "storage")
    monkeypatch.delenv("container", raising=False)
    text = listening.attach_instructions(
        address, name, **{"tls": None, "read_only": False} | settings
    )
    assert text.splitlines()[-1] == f"  sudo nbd-client {words}"
