"""The shipped rules and dashboard, against promtool and a real Prometheus."""

import json
import os
import re
import subprocess
import time
from pathlib import Path
from urllib.parse import urlencode, urlsplit

import yaml

from nbdseq.monitor.figures import BACKUP, DEVICE_GROUPS
from tests.nbdseq.monitor.fetch import fetch
from tests.rigs.commands import background, run, wait_until
from tests.rigs.needs import need_programs
from tests.rigs.server import Server, nbdseq

HERE = Path(__file__).parent
DEPLOY = HERE.parents[1] / "deploy"
[GROUP] = yaml.safe_load((DEPLOY / "prometheus/alerts.yml").read_text())["groups"]


def dashboard_queries(panels):
    for panel in panels:
        yield from (target["expr"] for target in panel.get("targets", []))
        yield from dashboard_queries(panel.get("panels", []))


def test_promtool_accepts_the_configuration_and_tests_every_alert():
    need_programs("promtool")
    run("promtool", "check", "config", DEPLOY / "prometheus/prometheus.yml")
    run("promtool", "test", "rules", HERE / "alerts.yml")
    tested = set(re.findall(r'alertname="(\w+)"', (HERE / "alerts.yml").read_text()))
    assert tested == {rule["alert"] for rule in GROUP["rules"]}


def test_prometheus_scrapes_a_loaded_server_and_every_query_has_data(tmp_path):
    need_programs("prometheus", "promtool", "fio")
    dashboard = json.loads((DEPLOY / "grafana/dashboards/nbdseq.json").read_text())
    queries = list(dashboard_queries(dashboard["panels"]))
    assert len(queries) > 25
    local = [query for query in queries if "nbdseq_s3_" not in query]
    cache = ("--cache", tmp_path / "cache", "--cache-size", "16M")
    with Server(tmp_path / "volume", "--size", "16M", "--device", "nand-page", *cache) as server:
        instance = urlsplit(server.http_url).netloc
        configuration = yaml.safe_load((DEPLOY / "prometheus/prometheus.yml").read_text())
        configuration["global"]["scrape_interval"] = "1s"
        configuration["rule_files"] = [str(DEPLOY / "prometheus/alerts.yml")]
        configuration["scrape_configs"][0]["static_configs"] = [{"targets": [instance]}]
        (tmp_path / "prometheus.yml").write_text(yaml.safe_dump(configuration))
        log = tmp_path / "log"

        def address():
            return re.search(r'(?s)Listening on" address=(\S+:[1-9]\d*).*is ready', log.read_text())

        def has_data(query):
            query = query.replace("$instance", instance).replace("$__rate_interval", "1m")
            answer = fetch(f"http://{address()[1]}", "/api/v1/query?" + urlencode({"query": query}))
            assert answer.status == 200, answer.text
            results = json.loads(answer.text)["data"]["result"]
            return any(result["value"][1] != "NaN" for result in results) or time.sleep(0.1)

        with (
            log.open("w") as output,
            background(
                *("prometheus", "--config.file=prometheus.yml", "--storage.tsdb.path=data"),
                "--web.listen-address=127.0.0.1:0",
                ready=address,
                cwd=tmp_path,
                stderr=output,
            ),
            background(
                *("fio", DEPLOY / "docker/load.fio"),
                ready=lambda: True,
                env={"URI": server.uri, "PATH": os.environ["PATH"]},
                stdout=subprocess.DEVNULL,
            ),
        ):
            for query in ["increase(nbdseq_cleaner_moved_bytes_total[1m]) > 0", *local]:
                wait_until(lambda query=query: has_data(query), f"data for {query}")
        nbdseq("check", server.volume)
        run("promtool", "check", "metrics", input=fetch(server.http_url, "/metrics").text)
        exported = server.metrics().keys()

    remote = {f"nbdseq_s3_{figure.key}" for figure in DEVICE_GROUPS["s3"].figures}
    remote |= {f"nbdseq_backup_{figure.key}" for figure in BACKUP}
    for query in [*queries, *(rule["expr"] for rule in GROUP["rules"])]:
        names = set(re.findall(r"nbdseq_\w+", query)) - exported
        assert {name.removesuffix("_total") for name in names} <= remote
