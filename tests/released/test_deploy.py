"""Set-ups made from a release's deploy/ work with today's code, as far as that needs no guest."""

import json
import os
import re
import shlex
import socket
import subprocess
import sys
from contextlib import closing
from urllib.parse import urlsplit

import yaml

from nbdseq.cli import build_parser
from tests.released.releases import COMMITS, TODAY, of_releases
from tests.rigs.client import Client
from tests.rigs.commands import background, run
from tests.rigs.server import NBDSEQ

pytestmark = of_releases(*COMMITS)


def settings(text, name):
    return re.findall(rf"^{name}=(.*)", text, re.MULTILINE)


def test_the_unit_serves_the_volume_that_the_release_made(release, tmp_path):
    unit = (release.tree / "deploy/systemd/nbdseq@.service").read_text()
    for specifier, value in {"%t/nbdseq/%i/": "", "%S/nbdseq/%i": "data"}.items():
        unit = unit.replace(specifier, value)
    file = (release.tree / "deploy/systemd/data.env").read_text()
    lines = settings(unit, "Environment") + re.findall(r"^\w+=.*", file, re.MULTILINE)
    variables = os.environ | dict(line.split("=") for line in lines)
    variables |= {"NBDSEQ_METRICS_PORT": "0", "NOTIFY_SOCKET": str(tmp_path / "notify")}
    [[_, *words]] = map(shlex.split, settings(unit, "ExecStart"))
    release.nbdseq("create", "data", env=variables, cwd=tmp_path)
    with closing(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)) as manager:
        manager.bind(variables["NOTIFY_SOCKET"])
        manager.settimeout(60)
        with (
            background(
                *NBDSEQ,
                *words,
                ready=lambda: b"READY=1" in manager.recv(4096),
                env=variables,
                cwd=tmp_path,
                stdout=subprocess.DEVNULL,
            ) as server,
            Client(f"nbd+unix:///?socket={tmp_path}/socket") as client,
        ):
            assert client.size_bytes == 10 << 30
    assert server.returncode == 0


def test_every_command_of_the_units_and_the_containers_parses(release):
    units = "".join(path.read_text() for path in release.tree.glob("deploy/systemd/*.service"))
    commands = [shlex.split(line)[1:] for line in settings(units, r"Exec\w+")]
    services = yaml.safe_load((release.tree / "docker-compose.yml").read_text())["services"]
    commands += [services[name]["command"] for name in ("nbdseq", "files")]
    image = (release.tree / "deploy/Dockerfile").read_text()
    commands += map(json.loads, re.findall(r"^CMD (.*)", image, re.MULTILINE))
    assert len(commands) >= 4
    for words in commands:
        assert build_parser().parse_args(words).command == words[0]


def test_the_images_health_check_passes(release, tmp_path):
    image = (release.tree / "deploy/Dockerfile").read_text().replace("\\\n", "")
    _, *check = json.loads(re.search(r"^HEALTHCHECK .* CMD (.*)", image, re.MULTILINE)[1])
    with TODAY.server(tmp_path / "volume", "--size", "1M") as server:
        port = str(urlsplit(server.http_url).port)
        run(sys.executable, *check, env=os.environ | {"NBDSEQ_METRICS_PORT": port})
