"""The planner: its arithmetic for RTP, its rows against long simulated runs, and its commands."""

import json
import shlex
import subprocess
import sys
from dataclasses import replace

import pytest

import vadmux
from testbed.processes import free_port
from vadmux.cli.main import run
from vadmux.cli.plan import _summary
from vadmux.config.commands import PlanCommand
from vadmux.config.planning import PlanOptions
from vadmux.lab.planning import planner, trunks
from vadmux.lab.planning.rtp import rtp_schemes
from vadmux.rating import estimate_rating

SATELLITE = {"line_kbps": 128, "transport": "udp", "delay_ms": 280, "erlangs": 4}


def rtp_rows(**settings):
    options = PlanOptions(**SATELLITE | settings)
    return {each.name: each.row() for each in rtp_schemes(options, lambda ms: 0.5, options.line_kbps)}


@pytest.fixture
def short_runs(monkeypatch):
    monkeypatch.setattr(planner, "_SURVEY_TALKERS", 8)
    monkeypatch.setattr(planner, "_SURVEY_S", 5)
    monkeypatch.setattr(trunks, "_LONGEST_RUN_S", 2)
    monkeypatch.setattr(trunks, "_DATA_RUN_S", 1)


def test_g729_takes_24_kbps_a_call():
    row = rtp_rows()["rtp-g729"]
    assert (row.calls, row.data_kbps, row.packet_ms, row.header_bytes) == (5, 8, 20, 40)
    assert row.blocking == pytest.approx(0.199, abs=0.0005)
    assert row.mean_data_kbps == pytest.approx(128 - 24 * 4 * (1 - row.blocking))
    assert (row.delay_ms, row.r_factor) == pytest.approx((325, 93.2 - 11 - 17.4), abs=0.1)


def test_silence_suppression_drops_what_does_not_fit():
    # Six talkers all talk once in 64 times, and then want 16 kbps too many. Seven would lose 1.4%.
    row = rtp_rows()["rtp-g729-vad"]
    assert (row.calls, row.freezeout) == (6, pytest.approx(16 / 64 / 72))


def test_rtp_pays_for_its_transport_and_its_key():
    assert rtp_rows(keyed=True)["rtp-g729"].calls == 128 // 28
    serial = rtp_rows(transport="serial")
    assert serial["rtp-g729"].calls == 102.4 // 26.4
    assert serial["rtp-g729-vad-60ms-crtp"].header_bytes == 10


def test_faults_lower_the_rating_and_a_least_mos_can_rule_a_scheme_out():
    assert rtp_rows(ber=1e-4)["rtp-g729"].loss == pytest.approx(1 - 0.9999**480)
    assert rtp_rows(loss=0.02)["rtp-g729"].r_factor == pytest.approx(rtp_rows()["rtp-g729"].r_factor - 8)
    strict = rtp_rows(min_mos=3.6)
    assert (strict["rtp-g711"].calls, strict["rtp-g729"].calls, strict["rtp-g729"].blocking) == (1, 0, 1)


def test_the_command_needs_no_pesq(short_runs, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "pesq", None)
    assert run(shlex.split("plan --line-kbps 128 --transport udp --delay-ms 280 --erlangs 4 --json")) == 0
    figures = json.loads(capsys.readouterr().out)
    rows = {row["scheme"]: row for row in figures["schemes"]}
    ours = rows[figures["best"]]
    assert (ours["scheme"], ours["source"], rows["rtp-g729"]["source"]) == (
        "vadmux-opus",
        "simulated",
        "computed",
    )
    assert ours["calls"] >= 15
    assert ours["mos"] < rows["rtp-g729"]["mos"]  # it has more delay
    assert all(f"--talkers {ours['calls']} " in command for command in figures["commands"].values())


@pytest.mark.slow
def test_it_says_when_rtp_wins(short_runs, capsys):
    assert run(shlex.split("plan --line-kbps 90 --delay-ms 100 --min-mos 4.38")) == 0
    text = capsys.readouterr().out
    assert "RTP wins here: rtp-" in text
    assert "vadmux tx" not in text


def summary_of(ours, **settings):
    """The text of a plan whose rows for RTP are real, and whose own row is G.729's with these changes."""
    rows, options = rtp_rows(**settings), PlanCommand(**SATELLITE | settings)
    row = replace(rows["rtp-g729"], scheme="vadmux-opus", source="simulated", **ours)
    plan = planner.Plan([row, *rows.values()], row if row.calls else None, {}, 0.5, options, list)
    return " ".join(_summary(plan, options).split())


def test_it_says_that_our_number_of_calls_is_not_a_measurement():
    assert "our calls (from that run, by the binomial law)" in summary_of({}).partition("Computed:")[2]


def test_it_says_when_rtp_carries_the_load_and_leaves_more_for_data():
    verdict = "It also leaves more for data at that load."
    assert verdict in summary_of({"calls": 30, "mean_data_kbps": 85})
    assert verdict not in summary_of({"calls": 30, "mean_data_kbps": 110})


def test_it_explains_the_rating_of_a_row_with_no_calls():
    note = "With 0 calls, the rating is that of a lone call."
    assert note in summary_of({}, min_mos=3.6)
    assert note not in summary_of({})


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"delay": 3}, "delay_ms"),
        ({"detector": "oracle"}, "no oracle"),
        ({"min_mos": 5}, "min_mos"),
        ({"transport": "serial", "reorder_ms": 5}, "keeps its order"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(vadmux.VadmuxError, match=cause):
        vadmux.plan(64, **options)


@pytest.mark.slow
def test_the_plot_has_a_line_for_each_scheme_through_its_row(short_runs):
    plan = vadmux.plan(64)
    (axes,) = vadmux.plot_plan(plan).axes
    assert "simulated at 64 kbit/s" in axes.get_title("left")
    lines = {line.get_label().split()[0]: line for line in axes.lines}
    assert all(dict(lines[row.scheme].get_xydata().tolist())[64] == row.calls for row in plan.schemes)


@pytest.mark.slow
def test_a_long_run_of_other_talkers_bears_the_row_out():
    row = vadmux.plan(64, keyed=True).best
    settings = {"line_kbps": 64, "codec": "opus", "transport": "udp", "keyed": True, "data_kbps": 64}
    long_run = vadmux.TrunkRun(row.calls, seconds=300, seed=7, **settings)
    figures = vadmux.run_trunk(long_run, vadmux.load_recordings()).figures
    assert figures["talker_mean_kbps"] == pytest.approx(row.talker_kbps, rel=0.06)
    assert figures["data_goodput_kbps"] == pytest.approx(row.data_kbps, abs=1.5)
    rating = estimate_rating(
        "opus", figures["talker_mean_kbps"], 0, figures["delay_ms"], figures["freezeout"]
    )
    assert rating.r_factor == pytest.approx(row.r_factor, abs=3)


@pytest.mark.slow
def test_a_faulty_line_gets_parity(short_runs):
    plan = vadmux.plan(64, transport="serial", ber=1e-3)
    assert plan.best.fec
    assert "--fec" in plan.commands["tx"]
    assert plan.best.r_factor > 70 > max(row.r_factor or 0 for row in plan.schemes if "rtp" in row.scheme)


@pytest.mark.slow
@pytest.mark.parametrize("transport", ["udp", "serial", "sync"])
def test_the_commands_run(short_runs, transport, tmp_path):
    (tmp_path / planner.KEY_FILE).write_text("0123456789abcdef" * 4)
    plan, port = vadmux.plan(64, transport=transport, keyed=True), str(free_port())
    commands = [shlex.split(command.replace("7000", port)) for command in plan.commands.values()]
    nodes = [
        subprocess.Popen(
            [sys.executable, "-m", *words, "--activity", "0.4", "--seconds", "8", "--json"],
            cwd=tmp_path,
            stdout=subprocess.PIPE,
        )
        for words in commands
    ]
    for figures in [json.loads(node.communicate(timeout=120)[0]) for node in nodes]:
        assert figures["talkers"] == plan.best.calls
        assert 0.5 * figures["most_wire_kbps"] < figures["wire_kbps"] <= 1.01 * figures["most_wire_kbps"]
