"""The status page, in a real browser."""

import random

import pytest

from ftl.core.units import GIB, MIB
from nbdseq.status.history import DAY_SECONDS, Amounts
from tests.nbdseq.cli.running import command, succeeds
from tests.nbdseq.monitor.browser import chromium
from tests.nbdseq.status.rig import SHOWN_NAME, give_history, spoil, status, with_a_file
from tests.rigs.commands import wait_until
from tests.rigs.needs import need_programs
from tests.rigs.server import Server

NAME = "<img src=x onerror=\"document.title='run'\">&amp;"
#: How many pixels of a canvas are strongly coloured, which its axes and background are not.
COLOURED = """(() => {{
    const canvas = document.getElementById("{}");
    const copy = new OffscreenCanvas(canvas.width, canvas.height).getContext("2d");
    copy.drawImage(canvas, 0, 0);
    const {{data}} = copy.getImageData(0, 0, canvas.width, canvas.height);
    let pixels = 0;
    for (let at = 0; at < data.length; at += 4) {{
        const channels = [data[at], data[at + 1], data[at + 2]];
        pixels += data[at + 3] > 128 && Math.max(...channels) - Math.min(...channels) > 70;
    }}
    return pixels;
}})()"""
BACKGROUND = "getComputedStyle(document.body).backgroundColor"


@pytest.fixture(scope="module")
def tab(tmp_path_factory):
    need_programs("chromium")
    with chromium(tmp_path_factory.mktemp("chromium")) as tab:
        yield tab


def test_the_page_follows_a_load_and_notices_the_end(tab, tmp_path):
    with Server(tmp_path / NAME, "--size", "16M", "--device", "nand-page") as server:
        tab.open(server.http_url)
        tab.await_text("#used", "0 B of 16 MiB")
        assert tab.evaluate(COLOURED.format("client-plot")) == 0
        client = server.connect()
        for block in random.Random(1).sample(range(4096), 1024):
            client.write(block * 4096, b"x" * 4096)
        client.flush()
        tab.await_text("#used", "4 MiB of 16 MiB")
        assert "of 4 KiB each" in tab.text("#client")
        for canvas in ("client-plot", "device-plot", "map", "throughput", "histogram"):
            coloured = COLOURED.format(canvas)
            wait_until(lambda script=coloured: tab.evaluate(script) > 30, f"colour on {canvas}")
        assert "Most wear" in tab.text("#panels")

        assert tab.text("h1") == NAME
        assert f"{NAME}/data" in tab.text("#panels")
        assert tab.evaluate("[document.title, document.images.length]") == [f"{NAME} · nbdseq", 0]
        assert all(url.startswith((server.http_url, "data:")) for url in tab.requested())
        assert tab.complaints() == []

        tab.prefer("light")
        light = tab.evaluate(BACKGROUND)
        tab.prefer("dark")
        assert tab.evaluate(BACKGROUND) != light
        server.stop()
        tab.await_text("#state", "Not answering")


def test_a_volume_without_segments_on_a_phone(tab, tmp_path):
    with Server(tmp_path / "volume", "--size", "16M", "--layout", "direct") as server:
        server.connect().write(0, bytes(MIB))
        tab.open(server.http_url, width=360)
        tab.await_text("#panels", "By clients1 MiB")
        assert tab.evaluate("document.getElementById('map').clientHeight") == 0
        assert tab.evaluate("document.documentElement.scrollWidth") <= 360
        assert [c for c in tab.complaints() if c["method"] == "Runtime.exceptionThrown"] == []


#: Draws every chart with long labels, and gives the labels that touch or are cut off.
CLASHES = """(async () => {
    const charts = await import("./charts.js");
    const proto = CanvasRenderingContext2D.prototype, fillText = proto.fillText;
    let boxes;
    proto.fillText = function (text, x, y) {
        const m = this.measureText(text), at = (x, y) => this.getTransform().transformPoint({x, y});
        const a = at(x - m.actualBoundingBoxLeft, y - m.actualBoundingBoxAscent);
        const b = at(x + m.actualBoundingBoxRight, y + m.actualBoundingBoxDescent);
        const [left, right] = [a.x, b.x].sort((p, q) => p - q);
        const [top, bottom] = [a.y, b.y].sort((p, q) => p - q);
        boxes.push({text, left, right, top, bottom});
    };
    const drawings = [
        ["client-plot", charts.drawClientWrites, [], 1500 * 2 ** 20],
        ["device-plot", charts.drawDeviceWrites, [[2 ** 42, 4096]], 2 ** 21],
        ["throughput", charts.drawThroughput, [{age: 300, client: 9e8}], ["client"], 300],
        ["days", charts.drawDays, Array(60).fill({name: "May 28", client: 9e11}), ["client"]],
        ...[8, 888, 8888, 888888].map(n => ["histogram", charts.drawHistogram, Array(10).fill(n)]),
    ];
    const clashes = [];
    for (const [id, draw, ...data] of drawings) {
        const canvas = document.getElementById(id);
        boxes = [];
        draw(canvas, ...data);
        if (boxes.length < 3) clashes.push(`${id} lacks labels`);
        boxes.forEach((a, n) => {
            if (a.left < -1 || a.top < -1 || a.right > canvas.width + 1) clashes.push(a.text);
            for (const b of boxes.slice(n + 1)) {
                const touch = a.left < b.right + 2 && b.left < a.right + 2;
                if (touch && a.top < b.bottom && b.top < a.bottom) clashes.push([a.text, b.text]);
            }
        });
    }
    proto.fillText = fillText;
    return clashes;
})()"""


def test_labels_stay_apart_and_whole_at_any_width(tab, tmp_path):
    with Server(tmp_path / "volume", "--size", "16M") as server:
        for width in (320, 375, 1280):
            tab.open(f"{server.http_url}/?{width}", width=width)
            wait_until(lambda w=width: tab.evaluate("location.search") == f"?{w}", "the page")
            tab.await_text("#used", "of 16 MiB")
            assert tab.evaluate(CLASHES) == []
            assert tab.evaluate("document.documentElement.scrollWidth") <= width


TONE = "getComputedStyle(document.querySelector('#verdict h2')).color.match(/\\d+/g).map(Number)"


def is_shown(tab, selector):
    return tab.evaluate(f"document.querySelector({selector!r}).checkVisibility()")


@pytest.mark.parametrize("width", [320, 1280])
def test_it_opens_on_the_verdict_which_follows_the_damage(tab, tmp_path, width):
    volume = with_a_file(tmp_path / "volume")
    days = [Amounts(DAY_SECONDS, n * GIB, n * MIB, 2 * n * MIB, DAY_SECONDS) for n in range(50)]
    give_history(volume, days)
    with Server(volume) as server:
        tab.open(server.http_url, width=width)
        tab.await_text("#verdict", "Nothing needs your attention")
        # The last test's page has been calling a server that is gone.
        tab.events.clear()
        red, green, _ = tab.evaluate(TONE)
        assert green > red
        assert "Last checknever" in tab.text("#answers")
        assert tab.evaluate(COLOURED.format("days")) > 1000
        assert is_shown(tab, "#days") and not is_shown(tab, "#map")

        undo = spoil(volume)
        assert command("check", volume).returncode == 1
        tab.await_text("#answers", SHOWN_NAME)
        [reason] = status(volume)["reasons"]
        assert tab.text("#reasons") == reason["sentence"] + reason["command"]
        red, green, _ = tab.evaluate(TONE)
        assert red > green and tab.text("#state") == "Damaged"
        assert tab.evaluate("document.images.length") == 0
        assert tab.evaluate("document.documentElement.scrollWidth") <= width

        tab.evaluate("document.querySelector('#more summary').click()")
        wait_until(lambda: tab.evaluate(COLOURED.format("map")) > 30, "the segments")
        assert is_shown(tab, "#map")
        assert tab.evaluate("document.documentElement.scrollWidth") <= width
        undo()
        succeeds("repair", volume)
        tab.await_text("#state", "Healthy")
        assert tab.complaints() == []
