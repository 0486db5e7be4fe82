"""The Compose file and the systemd unit, as far as they can be checked without running them."""

import re
import sys
from pathlib import Path

import pytest
import yaml

from ftl.volume.tmpfs import VARIABLE
from nbdseq.cli import build_parser, listening
from tests.rigs.commands import run
from tests.rigs.needs import need_programs

ROOT = Path(__file__).parents[2]
SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]


@pytest.mark.parametrize("name", SERVICES)
def test_a_service_is_pinned_on_loopback_and_unprivileged_unless_asked_for(name):
    service = SERVICES[name]
    assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
    image = service.get("image") or service["build"]["args"]["PYTHON_IMAGE"]
    assert re.fullmatch(r"\$\{\w+:-[\w/]+:v?\d+\.\d+\.\d+[\w-]*\}", image)
    assert service.get("cap_drop") == ["ALL"] or service["profiles"] == ["mount"]
    sources = [volume.partition(":")[0] for volume in service.get("volumes", [])]
    assert all((ROOT / source).exists() for source in sources if source.startswith("."))


@pytest.mark.parametrize("name", ["nbdseq", "files"])
def test_the_servers_commands_parse(name):
    assert build_parser().parse_args(SERVICES[name]["command"]).command == "serve"


def test_the_image_advises_addresses_that_work_on_its_host(monkeypatch):
    image = dict(re.findall(r"^    (\w+)=(\S+)", (ROOT / "deploy/Dockerfile").read_text(), re.M))
    monkeypatch.setenv("container", image["container"])
    advice = listening.attach_instructions((image["NBDSEQ_BIND"], 7), "d", None, read_only=False)
    assert "container's host" in advice and "nbd-client 127.0.0.1 7 " in advice
    assert listening.http_url((image["NBDSEQ_METRICS_BIND"], 8)) == "http://127.0.0.1:8"


def test_every_variable_named_in_deploy_or_docs_is_an_option():
    helps = (run(sys.executable, "-m", "nbdseq", each, "--help-all") for each in ("serve", "set"))
    options = re.findall(r"--([a-z][\w-]+)", "".join(each.stdout for each in helps))
    known = {"NBDSEQ_" + option.upper().replace("-", "_") for option in options} | {VARIABLE}
    files = [*(ROOT / "deploy").rglob("*"), *(ROOT / "docs").rglob("*.md")]
    text = "".join(file.read_text() for file in files if file.is_file())
    assert {"NBDSEQ_SOCKET"} < set(re.findall(r"\bNBDSEQ_\w+", text)) <= known


@pytest.mark.parametrize("name", ["nbdseq", "nbdseq-mount"])
def test_systemd_accepts_the_unit(tmp_path, name):
    need_programs("systemd-analyze")
    unit = (ROOT / f"deploy/systemd/{name}@.service").read_text()
    copy = tmp_path / f"{name}@data.service"
    copy.write_text(unit.replace("/opt/nbdseq/bin/nbdseq", sys.executable))
    assert copy.name not in run("systemd-analyze", "verify", copy).stderr
