"""The lab's lines on a network that loses and reorders datagrams."""

import json
from random import Random

import numpy as np
import pytest

import vadmux
from vadmux.lab.harness.network import NetworkedLine
from vadmux.line import LineSettings
from vadmux.media.sample import SAMPLE_CALL

CONTENT = Random(0).randbytes(30 * 7000 * 5)


def carried(line, sizes):
    """The bytes that came, with zeros for those that did not."""
    out, start = bytearray(len(CONTENT)), 0
    while start < len(CONTENT):
        for position, data in line.carry(CONTENT[start : (start := start + next(sizes))]):
            out[position : position + len(data)] = data
    return np.frombuffer(out, np.uint8)


def test_whole_datagrams_are_lost_whatever_the_block_size():
    settings, random = LineSettings(loss=0.05, reorder_ms=15, outages=((1, 0.1),)), Random(1)
    line, other = NetworkedLine(settings, 0, 30), NetworkedLine(settings, 0, 30)
    whole = carried(line, iter([len(CONTENT)]))
    assert np.array_equal(whole, carried(other, iter(lambda: random.randint(1, 3000), None)))
    datagrams = whole.reshape(-1, 1050)
    kept = datagrams.any(axis=1)
    assert np.array_equal(datagrams[kept], np.frombuffer(CONTENT, np.uint8).reshape(-1, 1050)[kept])
    assert line.figures() == other.figures()
    assert 1 - kept.mean() == pytest.approx(0.02 + line.figures()["lost_datagram_share"], abs=0.005)
    assert 0.03 < line.figures()["lost_datagram_share"] < 0.07


def test_reordering_costs_a_call_only_delay_and_loss_spares_its_data():
    speech, data = vadmux.read_audio(SAMPLE_CALL)[:48_000], CONTENT[:3000]
    plain, reordered = (vadmux.simulate(speech, line=LineSettings(reorder_ms=ms)) for ms in (0, 30))
    assert np.array_equal(plain.samples, reordered.samples)
    assert reordered.figures["delay_ms"] == plain.figures["delay_ms"] + 30
    assert reordered.figures["reordered_datagram_share"] > 0.1
    lossy = vadmux.simulate(speech, data, line=LineSettings(loss=0.05))
    assert lossy.data == data and lossy.figures["lost_frames"] > 50


@pytest.mark.slow
def test_a_trunk_loses_speech_to_loss_and_none_to_reordering(cli):
    common = "trunk", "--talkers=20", "--bearers=20", "--seconds=4", "--detector=oracle", "--json"
    reordered, lossy = (
        json.loads(cli(*common, *each)[1]) for each in (["--reorder-ms", 15], ["--loss", "5%"])
    )
    assert reordered["speech_lost"] == 0 < reordered["reordered_datagram_share"]
    assert 0.02 < lossy["lost_datagram_share"] < 0.08 and 0.02 < lossy["speech_lost"] < 0.12


def test_with_fec_the_lab_mends_and_counts_the_wait():
    speech, line = vadmux.read_audio(SAMPLE_CALL)[:48_000], LineSettings(loss=0.03)
    plain, mended = (
        vadmux.simulate(speech, line=line, voice=vadmux.VoiceSettings(fec=fec)).figures
        for fec in (False, True)
    )
    assert mended["lost_frames"] < plain["lost_frames"] / 4 and mended["mended_datagram_share"] > 0.01
    assert mended["delay_ms"] >= plain["delay_ms"] + 40 and mended["parity_datagram_share"] > 0.4
