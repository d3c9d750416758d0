"""Each cause of bad calls is injected into real nodes, whose metrics must raise its alert and no other."""

import itertools
import json
import platform
import shutil
import subprocess
from collections import defaultdict
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pytest
import yaml

from testbed.places import ROOT
from testbed.simulated_nodes import Trouble, simulated_nodes
from tests.support import need, run
from vadmux import __version__
from vadmux.console.metrics import make_registry
from vadmux.media.audio import read_audio
from vadmux.media.sample import SAMPLE_CALL
from vadmux.signalling.calls import Call, CallEvent, Parties, Step
from vadmux.voice import VoiceSettings

ALERTS = ROOT / "deploy/prometheus/alerts.yml"
SETTLE_S, SCRAPES, SCRAPE_S = 6, 5, 2
FORMATS = {
    "call": {},
    "bearers": {"talkers": 6, "bearers": 3},
    "format 3": {"talkers": 6, "line_kbps": 90, "codec": "adpcm"},
}
CAUSES = {
    "none": Trouble(),
    "bit errors": Trouble(ber=2e-3),
    "freeze-out": Trouble(),
    "phone": Trouble(phone_loss=0.1, phone_jitter_ms=30),
    "cpu": Trouble(stall_s=0.4),
}
LOST = "vadmux_quality_lost_speech_ratio"


def observe(tmp_path, kind, trouble, phones=1, **options):
    """Returns each series' value at every scrape, and the record of a call that lasted through them."""
    said, series = np.resize(read_audio(SAMPLE_CALL)[6000:36000], 17 * 12_000), defaultdict(list)

    async def scenario():
        with simulated_nodes(said, phones, trouble, log, **FORMATS[kind] | options) as nodes:
            nodes.run(SETTLE_S)
            table, call = nodes.tx.calls.control, Call(1, True, Parties(), 0, SETTLE_S)
            assert table.admit(call, Mock(), reachable=True)
            table.seize(call, 0)
            table.announce(CallEvent(Step.SEIZED, call))
            table.count_answer(call)
            for scrape in range(SCRAPES + 1):
                nodes.run(SCRAPE_S if scrape else 0)
                for node in nodes.tx, nodes.rx:
                    for metric in make_registry(SimpleNamespace(nodes=[node], relay=None)).collect():
                        for sample in metric.samples:
                            labels = (("node", node.role), *sample.labels.items())
                            series[sample.name, labels, metric.type].append(sample.value)

    log = tmp_path / "calls.jsonl"
    run(scenario)
    return series, json.loads(log.read_text())


def latest(series, name, node="tx", **labels):
    (value,) = (v[-1] for key, v in series.items() if key[:2] == (name, (("node", node), *labels.items())))
    return value


def check_alerts(tmp_path, series, expected):
    """The scrapes are repeated for five minutes, with each counter gaining as it did."""
    need(shutil.which("promtool"), "promtool")
    inputs = []
    for (name, labels, kind), values in series.items():
        if name in ALERTS.read_text():
            repeated = np.resize(values[1:] if kind == "gauge" else np.diff(values), 300 // SCRAPE_S)
            shown = ",".join(f'{label}="{value}"' for label, value in (*labels, ("job", "vadmux-trunk")))
            numbers = repeated if kind == "gauge" else repeated.cumsum()
            inputs.append({"series": f"{name}{{{shown}}}", "values": " ".join(f"{x:f}" for x in numbers)})
    ever_fired = {
        "expr": 'group by (alertname, node) (count_over_time(ALERTS{alertstate="firing"}[5m]))',
        "eval_time": "295s",
        "exp_samples": [
            {"labels": f'{{alertname="{name}",node="{node}"}}', "value": 1} for name, node in expected
        ],
    }
    test = {"interval": f"{SCRAPE_S}s", "input_series": inputs, "promql_expr_test": [ever_fired]}
    file = tmp_path / "alerts_test.yml"
    file.write_text(
        yaml.safe_dump({"rule_files": [str(ALERTS)], "evaluation_interval": "5s", "tests": [test]})
    )
    done = subprocess.run(["promtool", "test", "rules", file], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize(
    ("kind", "cause"),
    [
        pytest.param(*case, marks=[] if case == ("bearers", "bit errors") else [pytest.mark.slow])
        for case in itertools.product(FORMATS, CAUSES)
        if case != ("call", "freeze-out")
    ],
)
def test_each_cause_shows_in_the_metrics_and_the_record_and_raises_only_its_alert(tmp_path, kind, cause):
    series, record = observe(tmp_path, kind, CAUSES[cause], phones=6 if cause == "freeze-out" else 1)
    mos, error_rate = latest(series, "vadmux_quality_mos"), latest(series, "vadmux_quality_bit_error_ratio")
    assert latest(series, "vadmux_build_info", version=__version__, python=platform.python_version()) == 1
    assert (mos > 4.35) == (record["mos"] > 4.35) == (cause == "none")
    assert 20 < record["delay_ms"] < 600 and 18 <= record["speech_kbps"] <= 54.1
    if cause == "bit errors":
        # Format 3 judges by whole packets, so it has far fewer samples.
        assert [error_rate, record["ber"]] == pytest.approx(
            [2e-3] * 2, rel=0.6 if kind == "format 3" else 0.4
        )
    else:
        assert error_rate == record["ber"] == 0
    for label, key, its_cause in (
        ("freezeout", "freezeout", "freeze-out"),
        ("rtp", "rtp_loss", "phone"),
        ("cpu", "skipped", "cpu"),
    ):
        shares = latest(series, LOST, cause=label), record[key] or 0
        assert min(shares) > 0.03 if cause == its_cause else max(shares) < 0.01, label
    assert (record["rtp_jitter_ms"] > 5) == (cause == "phone")
    expected = {
        "none": [],
        "bit errors": [("VadmuxBitErrors", "tx"), ("VadmuxBitErrors", "rx")],
        "freeze-out": [("VadmuxTrunkFreezeOut", "tx")],
        "phone": [("VadmuxRtpLoss", "tx")],
        "cpu": [("VadmuxClockLate" if kind == "call" else "VadmuxTrunkOverloaded", "tx")],
    }
    check_alerts(tmp_path, series, expected[cause])


@pytest.mark.slow
@pytest.mark.parametrize("kind", FORMATS)
def test_errors_that_fec_corrects_are_measured_and_raise_no_alert(tmp_path, kind):
    series, record = observe(tmp_path, kind, CAUSES["bit errors"], voice=VoiceSettings(fec=True))
    assert record["ber"] == pytest.approx(2e-3, rel=0.3) and record["mos"] > 4.25
    assert kind != "call" or 36 < record["speech_kbps"] < 54
    check_alerts(tmp_path, series, [])


@pytest.mark.slow
def test_a_satellite_hop_is_timed_and_lowers_the_score(tmp_path):
    series, record = observe(tmp_path, "format 3", Trouble(delay_s=0.28))
    assert latest(series, "vadmux_round_trip_seconds") == pytest.approx(0.56, abs=0.06)
    assert 330 < record["delay_ms"] < 460 and 3 < record["mos"] < 3.9
