"""The snapshot command, and snapshots as exports under stock clients."""

import json
import random
import time
from datetime import datetime

import pytest

from ftl.core.units import KIB, MIB
from nbdseq import Volume
from tests.nbdseq.cli.running import command, refusal, succeeds
from tests.nbdseq.protocol import wire as w
from tests.nbdseq.server.rig import Client
from tests.rigs.client import Refused
from tests.rigs.commands import run, wait_until
from tests.rigs.needs import need_programs
from tests.rigs.server import Server

SIZE = 8 * MIB
BLOCK = 4 * KIB


@pytest.fixture
def path(tmp_path):
    Volume.create(tmp_path / "disk", SIZE).close()
    return tmp_path / "disk"


def listed(path):
    return json.loads(succeeds("snapshot", "list", path, "--json"))


def write(path, data):
    with Volume.open(path) as volume:
        volume.write(0, data)


def test_a_stopped_volume_is_snapshotted_listed_and_rolled_back(path):
    first, second = (random.Random(seed).randbytes(MIB) for seed in (1, 2))
    write(path, first)
    succeeds("snapshot", "create", path, "one")
    write(path, second)
    succeeds("snapshot", "create", path, "2026-01-02T03:04+05")
    one, two = listed(path)
    assert (one["name"], one["size_bytes"], one["freed_bytes"]) == ("one", SIZE, MIB)
    assert abs(datetime.fromisoformat(one["created_at"]).timestamp() - time.time()) < 600
    assert succeeds("snapshot", "list", path).splitlines()[1].split()[::3] == ["one", "1"]
    assert json.loads(succeeds("info", path, "--json"))["snapshots"] == 2

    assert two["name"] in refusal("snapshot", "rollback", path, "one")
    assert two["name"] in succeeds("snapshot", "rollback", path, "one", "--force")
    succeeds("snapshot", "delete", path, "one")
    assert listed(path) == []
    with Volume.open(path) as volume:
        assert volume.read(0, MIB) == first


def test_mistakes_are_named(path, tmp_path):
    succeeds("snapshot", "create", path, "one")
    assert "already" in refusal("snapshot", "create", path, "one")
    for name in ("", "a/b", "a@b", "a b", "\x1b[2J", "é", "n" * 65):
        assert "cannot name a snapshot" in refusal("snapshot", "create", path, name)
    for action in ("delete", "rollback"):
        assert "no snapshot named 'two'" in refusal("snapshot", action, path, "two")
    assert "no volume" in refusal("snapshot", "list", tmp_path / "missing")
    for layout in ("direct", "partition"):
        succeeds("create", tmp_path / layout, "--size", "4M", "--layout", layout)
        assert "only the log layout" in refusal("snapshot", "create", tmp_path / layout, "one")


def test_check_names_the_snapshots_that_damage_touches(path):
    succeeds("set", path, "--parity=off")
    data = random.Random(1).randbytes(2 * BLOCK)
    write(path, data)
    succeeds("snapshot", "create", path, "old")
    write(path, bytes(reversed(data)))
    succeeds("snapshot", "create", path, "new")
    with (path / "data").open("r+b") as file:
        file.seek(file.read().index(data[BLOCK:]))
        file.write(b"damage")
    done = command("check", path)
    assert done.returncode == 1
    assert done.stdout.splitlines()[:-1] == ["damaged in snapshot old: offset 4096, length 4096"]
    with Server(path) as server:
        assert command("check", path).stdout == done.stdout
        assert server.metrics()["nbdseq_last_check_damaged_bytes"] == BLOCK


def test_stock_clients_copy_snapshots_and_list_changes_while_the_volume_is_written(path, tmp_path):
    need_programs("nbdinfo", "nbdcopy", "qemu-img")
    draw, model = random.Random(1), bytearray(SIZE)
    images, changes = {}, []

    def uri(export):
        return f"nbd+unix:///{export}?socket={server.socket}"

    def dirty(export, since):
        lines = run("nbdinfo", f"--map=qemu:dirty-bitmap:{since}", uri(export)).stdout
        rows = [map(int, line.split()[:3]) for line in lines.splitlines()]
        spans = (range(at // BLOCK, (at + length) // BLOCK) for at, length, flag in rows if flag)
        return {block for span in spans for block in span}

    with Server(path, "--record", tmp_path / "trace") as server, server.connect() as client:
        for name in ("a", "b", "c", None):
            changes.append(set(draw.sample(range(SIZE // BLOCK), 300)))
            for block in changes[-1]:
                span = slice(block * BLOCK, (block + 1) * BLOCK)
                if any(model[span]) and draw.random() < 0.5:
                    client.trim(span.start, BLOCK)
                    model[span] = bytes(BLOCK)
                else:
                    model[span] = draw.randbytes(BLOCK)
                    client.write(span.start, model[span])
            if name:
                assert f"disk%40{name}?" in succeeds("snapshot", "create", path, name)
                images[name] = bytes(model)
        assert dirty("disk@b", "a") == changes[1]
        assert dirty("disk@c", "a") == changes[1] | changes[2]
        assert dirty("", "b") == changes[2] | changes[3]

        exports = json.loads(run("nbdinfo", "--list", "--json", uri("")).stdout)["exports"]
        assert [(e["export-name"], e["is_read_only"], len(e["contexts"])) for e in exports] == [
            *(("disk", False, 4), ("disk@a", True, 1), ("disk@b", True, 2), ("disk@c", True, 3))
        ]
        copiers = [("nbdcopy",), ("qemu-img", "convert", "-f", "raw"), ("nbdcopy",)]
        for name, copier in zip(images, copiers, strict=True):
            for offset in range(0, SIZE, MIB):
                client.submit(1, offset, MIB, draw.randbytes(MIB))
            run(*copier, uri(f"disk@{name}"), tmp_path / name)
            assert (tmp_path / name).read_bytes() == images[name]
        assert server.metrics()["nbdseq_snapshots"] == 3
        assert "stopped" in refusal("snapshot", "rollback", path, "c")
        server.stop()
    assert "read" not in (tmp_path / "trace").read_text().partition("write")[2]


def test_a_client_keeps_what_it_has_open_from_being_deleted(path):
    def connected(export, *contexts):
        client = Client(server.socket).greet()
        assert client.option(w.option(w.STRUCTURED_REPLY)) == w.ACK
        assert client.option(w.meta(w.SET_META_CONTEXT, *contexts, name=export)) == w.ACK
        return client

    with Server(path) as server:
        for name in "abc":
            succeeds("snapshot", "create", path, name)
        client = connected(b"disk@c", b"base:allocation", b"qemu:dirty-bitmap:a")
        late = connected(b"disk@c", b"qemu:dirty-bitmap:b")
        assert client.option(w.info(w.GO, b"disk@c")) == w.ACK
        assert client.ask(w.write(0, b"new")).error == w.EPERM
        chunks = client.ask(w.request(w.BLOCK_STATUS, 0, BLOCK)).chunks
        assert [payload.hex() for _, payload in chunks] == [
            *("000000010000100000000003", "000000020000100000000000")
        ]
        for name in "ac":
            assert "has the snapshot" in refusal("snapshot", "delete", path, name)
        succeeds("snapshot", "delete", path, "b")
        late.send(w.info(w.GO, b"disk@c"))
        wait_until(lambda: not late.socket.recv(100), "the end of a client without its bitmap")
        for each in client, late:
            each.close()
        wait_until(lambda: not server.metrics()["nbdseq_open_connections"], "the clients to go")
        for name in "ac":
            succeeds("snapshot", "delete", path, name)
        server.stop()


def test_on_a_fixed_device_the_alert_comes_before_writes_fail(tmp_path):
    draw, alerted = random.Random(1), None
    with (
        Server(tmp_path / "disk", "--size", "16M", "--device", "nand-page") as server,
        server.connect() as client,
    ):
        client.write(0, data := draw.randbytes(16 * MIB))
        succeeds("snapshot", "create", server.volume, "hog")
        assert server.metrics()["nbdseq_space_used"] < 0.9
        with pytest.raises(Refused, match="No space"):
            for offset in range(0, 15 * MIB, 256 * KIB):
                client.write(offset, draw.randbytes(256 * KIB))
                client.flush()
                alerted = alerted or server.metrics()["nbdseq_space_used"] > 0.9
        assert alerted and "hog" in server.log()
        assert "1, holding" in succeeds("info", server.volume)
        assert client.read(15 * MIB, MIB) == data[15 * MIB :]
        succeeds("snapshot", "delete", server.volume, "hog")
        client.write(0, data)
        server.stop()
