import json
import sys

import pytest

from nbdseq.cli import main
from nbdseq.traces import FORMATS

SMALL = ("--size", "8M", "--spare", "40%", "--passes", "2")
FLASH = "planes=2,erase-block=64K,over-provisioning=25%,log-area=15%"
REQUESTS = [
    ("write", 0, 16384),
    ("flush", 0, 0),
    ("write", 4608, 4096),
    ("read", 0, 8192),
    ("flush", 0, 0),
    ("write", 1 << 30, 8192),
    ("trim", 1 << 30, 4096),
    ("write", 512, 0),
    ("zero", 12288, 4096),
]


@pytest.fixture
def replay(capsys):
    def run(*arguments):
        assert main(["replay", *map(str, arguments), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return run


@pytest.fixture
def trace(tmp_path):
    return save(tmp_path / "$trace^$.csv", REQUESTS)


def save(path, requests):
    path.write_text("".join(f"{name},{offset},{length}\n" for name, offset, length in requests))
    return path


def test_a_workload_is_measured_over_its_second_half_and_repeatably(replay):
    first, again = (replay("--workload", "uniform", *SMALL) for _ in range(2))
    measured = first["measured"]
    assert (first["requests"], first["writes"], first["bytes_written"]) == (4096, 4096, 16 << 20)
    assert measured["client_written_bytes"] == 8 << 20
    assert first["cleaning_amplification"] == 1 + measured["cleaner_moved_bytes"] / (8 << 20) > 1
    assert first["write_amplification"] == measured["device_written_bytes"] / (8 << 20)
    assert first["logged_cleaning_amplification"] > first["cleaning_amplification"]
    assert measured == again["measured"]
    assert measured != replay("--workload", "uniform", *SMALL, "--seed", 1)["measured"]


def test_without_absorption_more_is_written(replay):
    usual, strict = (replay("--workload", "zipf:1.0", *SMALL, *f) for f in ([], ["--no-absorb"]))
    assert usual["absorb"] and usual["absorbed_share"] > 0.2
    assert not strict["absorb"] and strict["absorbed_share"] == 0
    assert strict["write_amplification"] > strict["cleaning_amplification"] > 1
    assert strict["write_amplification"] > usual["write_amplification"]


def test_sequential_writes_need_no_cleaning(replay):
    reports = replay("--workload", "sequential", *SMALL, "--placement", "interval,sepbit,none")
    assert [report["cleaning_amplification"] for report in reports] == [1, 1, 1]


@pytest.mark.slow
def test_placements_move_less_than_none_under_skew(replay):
    none, *others = replay(
        *("--workload", "zipf:0.9", "--size", "64M", "--spare", "25%", "--passes", 3),
        *("--placement", "none,interval", "--placement", "sfs,sepbit"),
    )
    assert [report["placement"] for report in others] == ["interval", "sfs", "sepbit"]
    for report in others:
        assert report["cleaning_amplification"] < none["cleaning_amplification"]


def test_a_trace_keeps_its_flushes_trims_and_unaligned_writes(replay, trace):
    report = replay(trace)
    assert (report["requests"], report["writes"], report["bytes_written"]) == (9, 4, 28672)
    assert (report["size_bytes"], report["filled"]) == ((1 << 30) + 8192, False)
    assert report["measured"]["client_written_bytes"] == 28672
    assert report["measured"]["client_written_blocks"] == 8
    assert report["measured"]["device_syncs"] == 3
    # Seven blocks, since one was trimmed in time, two hole maps, and a summary for each sync.
    assert report["measured"]["device_written_bytes"] >= (7 + 2 + 3) * 4096


def test_packing_looping_and_warming_up(replay, trace):
    report = replay(trace, "--pack", "--loops", 4, "--fill", "--warm-up", "75%")
    assert report["size_bytes"] < 8 << 20 and report["filled"]
    assert (report["requests"], report["measured_requests"]) == (36, 9)
    assert report["measured"]["client_written_bytes"] == 28672


def test_a_long_unaligned_write_touches_each_block_once(replay, tmp_path):
    report = replay(save(tmp_path / "t", [("write", 512, 5 << 20)]))
    assert report["measured"]["client_written_blocks"] == 1281


def test_a_trace_without_writes_has_no_amplification(replay, tmp_path, capsys):
    path = save(tmp_path / "t", [("read", 0, 4096)])
    assert replay(path)["write_amplification"] is None
    assert main(["replay", str(path), "--plot", str(tmp_path / "plot.svg")]) == 0
    assert "Nothing had to be cleaned" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("layout", "device"),
    [
        *(
            (layout, device)
            for layout in ("log", "partition", "direct")
            for device in ("file", "nand-page", "nand-fast")
        ),
        ("nameless", "nand-nameless"),
    ],
)
def test_every_layout_and_device(replay, trace, layout, device):
    shape = ["--size", "4M", "--layout", layout, "--device", device]
    shape += ["--spare", "40%"] if device == "file" else ["--nand", FLASH]
    assert replay(trace, "--pack", *shape)["measured"]["client_written_bytes"] == 28672
    report = replay("--workload", "uniform", "--passes", 2, *shape)
    assert report["measured"]["client_written_bytes"] == 4 << 20
    assert ("nand" in report) == (device != "file")
    if nand := report.get("nand"):
        assert nand["erases"] > 0 and nand["seconds"] > 0 and nand["map_bytes"] > 0
        assert nand["write_amplification"] == nand["pages_programmed"] / nand["pages_received"]
        # The fill and the warm-up are left out.
        assert nand["pages_received"] == report["measured"]["device_written_bytes"] / 4096


def test_a_comparison_has_a_line_for_each_run_and_a_plot(trace, tmp_path, capsys):
    plot = tmp_path / "plot.svg"
    options = ["--placement", "none,sfs", "--utilisation", "50%,60%", "--plot", str(plot)]
    assert main(["replay", str(trace), "--pack", "--size", "8M", *options]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert [line.split(",")[0] for line in lines if "%" in line] == ["none", "sfs"] * 2
    for text in ("$trace^$.csv", "sfs, cost-hotness", "live share of a segment"):
        assert text in plot.read_text()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("", "either a trace"),
        ("TRACE --workload uniform", "either a trace"),
        ("TRACE --passes 2", "--passes goes only with a --workload"),
        ("TRACE --size 8M", "raise --size, or add --pack"),
        ("TRACE --loops 0", "at least once"),
        ("TRACE --warm-up 100%", "warm-up"),
        ("TRACE --sfs-groups 3", "needs --placement sfs"),
        ("TRACE --spare 10% --utilisation 80%", "either --spare"),
        ("TRACE --utilisation 101%", "from 5% to 100%"),
        ("TRACE --layout direct --placement none,sfs", "no placements"),
        ("TRACE --layout partition --no-absorb", "leave --no-absorb out"),
        ("TRACE --plot plot.txt", "must end in"),
        ("TRACE --plot /no/such/plot.png", "no directory"),
        ("TRACE --plot plot.png", "pip install 'matplotlib>="),
        ("/no/such/trace", "No such file"),
        ("--workload uniform --pack", "--pack goes only with a trace"),
        ("--workload uniform --passes 0", "write nothing"),
        ("--workload zipf", "unknown workload"),
    ],
)
def test_bad_input_gets_one_line(arguments, cause, trace, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    words = [str(trace) if word == "TRACE" else word for word in arguments.split()]
    assert main(["replay", *words]) == 1
    output, errors = capsys.readouterr()
    assert not output and cause in errors and errors.count("\n") == 1


def test_a_trace_beyond_any_volume_is_told_to_pack(tmp_path, capsys):
    assert main(["replay", str(save(tmp_path / "t", [("write", 1 << 45, 512)]))]) == 1
    assert "add --pack" in capsys.readouterr().err


def test_a_fill_that_memory_cannot_hold_is_refused_at_once(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("resource.getrlimit", lambda kind: (1 << 30, 1 << 30))
    sparse = str(save(tmp_path / "t", [("write", 0, 4096), ("write", (1 << 43) - 4096, 4096)]))
    for arguments, remedy in (
        ([sparse, "--fill"], "add --pack"),
        ([sparse, "--pack", "--size", "8T"], "lower --size"),
        (["--workload", "uniform", "--size", "8T"], "lower --size"),
    ):
        assert main(["replay", *arguments]) == 1
        errors = capsys.readouterr().err
        assert "a volume of 8 TiB takes about 64 GiB" in errors and remedy in errors
    assert main(["replay", sparse, "--fill", "--pack"]) == 0


def test_the_help_names_every_format(capsys):
    with pytest.raises(SystemExit):
        main(["replay", "--help"])
    assert f"one of {', '.join(FORMATS)} (" in " ".join(capsys.readouterr().out.split())
