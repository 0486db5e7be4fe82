"""What `mount` hands to the servers that it starts."""

from pathlib import Path

import pytest

from nbdseq.cli import build_parser
from nbdseq.cli.forwarding import server_command


def forwarded(line, *, first):
    arguments = build_parser().parse_args(line.split())
    arguments.argv = line.split()
    command, variables = server_command(arguments, Path("/v"), Path("/run/s"), first=first)
    assert command[3:5] == ["serve", "/v"]
    build_parser().parse_args(command[3:])
    assert variables.pop("NBDSEQ_STAGING")
    return command[5:], {name: text for name, text in variables.items() if "NBDSEQ_" in name}


def test_a_restart_creates_nothing_and_needs_no_working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("NBDSEQ_SPARE", "30%")
    monkeypatch.setenv("NBDSEQ_TLS_KEY", "key")
    line = "mount --size 1G v --fs xfs --data=-d --read-only m -o sync --record r --map-cache=8M"
    key = {"NBDSEQ_TLS_KEY": f"{tmp_path}/key"}
    lasting = ["--read-only", "--map-cache=8M", "--socket=/run/s"]
    assert forwarded(line, first=False) == (lasting, key)
    options, variables = forwarded(line, first=True)
    assert set(options) == {
        "--size=1G",
        f"--data={tmp_path}/-d",
        f"--record={tmp_path}/r",
        *lasting,
    }
    assert variables == key | {"NBDSEQ_SPARE": "30%"}


@pytest.mark.parametrize("option", ["--port=0", "--data=s3://b/p --socket=/s"])
def test_a_listener_or_a_bucket_is_passed_on_as_it_is(option):
    assert forwarded(f"attach v {option}", first=True)[0] == option.split()
