"""Admission, synthetic calls, the call log, the console's list and the metrics, on whole nodes."""

import asyncio
import json

import pytest

import vadmux
from testbed.phone import Phone
from testbed.processes import fetch, play_in_time, wait_for
from testbed.sip import sdp
from testbed.sip_trunk import SipTrunk
from tests.sip.test_live import connect, sent_from, tone
from vadmux.api.live import NodeOptions

TRUNK = {"talkers": 8, "bearers": 2}


def lines_of(path, count):
    wait_for(lambda: path.read_text().count("\n") >= count, f"{count} lines in the call log")
    return [json.loads(line) for line in path.read_text().splitlines()]


@pytest.mark.parametrize(
    "options, words",
    [
        ({"erlangs": 3}, "erlangs needs talkers"),
        (TRUNK | {"call_s": 3}, "call_s needs erlangs"),
        (TRUNK | {"admit_freezeout": 0}, "admit_freezeout needs calls"),
        ({"call_log": "calls.jsonl"}, "call_log needs calls"),
        (TRUNK | {"erlangs": 3, "admit_freezeout": 5}, "admit_freezeout must be"),
        (TRUNK | {"erlangs": 3, "call_log": "-", "save": [(0, "-")]}, "standard output"),
    ],
)
def test_options_that_cannot_work_are_refused(options, words):
    with pytest.raises(vadmux.VadmuxError, match=words):
        NodeOptions(**options)


@pytest.mark.slow
def test_real_calls_are_admitted_listed_ended_and_logged_with_their_own_losses(bench):
    trunk = SipTrunk(bench, "--talkers", 4, "--bearers", 1, "--detector", "always", channels=4)
    logs = [bench.folder / f"{name}.jsonl" for name in ("tx", "rx")]
    tx = trunk.start(0, "--call-log", logs[0])
    rx = trunk.start(1, "--call-log", logs[1], "--admit-freezeout", "50%")
    trunk.wait_ready()
    ann, bob, ears = trunk.phone(0), trunk.phone(1), [[bench.udp(), bench.udp()] for _ in range(2)]
    (first, ports), (_, second_ports) = (connect(ann, bob, each) for each in ears)
    (third := ann.dialog()).request("INVITE", body=sdp(9))
    third.acknowledge(ann.expect(503, of=third))
    assert (
        tx.metric("calls_refused_total", cause="not_admitted") == 1 and rx.metric("calls_most_talkers") == 2
    )
    assert tx.metric("calls", state="answered") == tx.metric("calls_setup_seconds_count") == 2

    # The first call holds the only bearer, and loses packets both before and after a re-INVITE.
    def lossy(ssrc):
        packets = Phone(ssrc).say(tone(500, 3), 0, "pcmu")
        return sent_from(ears[0][0], ports[0], [each for at, each in enumerate(packets) if at % 10 != 5])

    other = sent_from(ears[1][0], second_ports[0], Phone(9).say(tone(900, 1), 1.5, "pcmu"))
    play_in_time(lossy(1) + other, [], 3.5)
    first[0].request("INVITE", body=sdp(ears[0][0].getsockname()[1], "8 0 101"))
    first[0].acknowledge(ann.expect(200, of=first[0]))
    wait_for(lambda: not tx.metric("rtp_streams"), "the new media")
    play_in_time(lossy(2), [], 3.5)

    listed = json.loads(fetch(tx.http, "/api/status")[1])["calls"]["list"]
    assert [(each["name"], each["called"], each["state"]) for each in listed] == [
        ("Ann", "200", "answered")
    ] * 2
    assert [fetch(tx.http, f"/api/calls/{listed[0]['id']}/end", b"")[0] for _ in range(2)] == [200, 404]
    ann.expect("BYE", of=first[0]), bob.expect("BYE", of=first[1])
    assert tx.stop() == 0
    refused, ended, cleared = lines_of(logs[0], 3)
    assert (refused["refused"], refused["status"], refused["answered_s"]) == (True, 503, None)
    assert (ended["cause"], ended["rtp_received"], ended["rtp_lost"]) == ("operator", 270, 30)
    assert (cleared["cause"], cleared["rtp_received"], cleared["rtp_loss"]) == ("shutdown", 50, 0)
    assert ended["freezeout"] < 0.2 < 0.5 < cleared["freezeout"]
    assert [(each["direction"], each["cause"]) for each in lines_of(logs[1], 3)] == [
        ("incoming", cause) for cause in ("not_admitted", "operator", "shutdown")
    ]


@pytest.mark.slow
def test_synthetic_calls_come_and_go_at_one_end_and_each_is_logged(tmp_path):
    path = tmp_path / "calls.jsonl"
    load = {"erlangs": 12, "call_s": 1, "admit_freezeout": 0.25, "call_log": path, "admit_overload": True}

    async def main():
        async with vadmux.answer(0, **TRUNK) as rx, vadmux.dial(rx.address, **TRUNK, **load) as tx:
            while (stats := tx.stats()).line.seconds < 10 or stats.calls.answered < 20:
                assert stats.load.talkers == len(stats.calls.calls) < 8
                await asyncio.sleep(0.1)
            assert stats.calls.most_talkers > 2 and stats.calls.refused["not_admitted"]
            assert rx.stats().calls is None and rx.stats().line.recent_far_speech_share > 0.1
            with pytest.raises(vadmux.VadmuxError, match="erlangs"):
                tx.set_load(talkers=2)
            tx.set_load(erlangs=0.01)
            while tx.stats().calls.calls:  # noqa: ASYNC110
                await asyncio.sleep(0.1)
        return tx.stats()

    stats, lines = asyncio.run(main()), lines_of(path, 20)
    assert len(lines) == stats.calls.answered + sum(stats.calls.refused.values())
    frozen_s = sum(each["speech_s"] * (each["freezeout"] or 0) for each in lines)
    assert frozen_s == pytest.approx(stats.trunk.frozen_out_s, abs=0.3)
