"""Nodes of this version on a line with the first two releases, which lack some of its features."""

import numpy as np
import pytest

import vadmux
from testbed.places import ROOT
from testbed.processes import fetch, likeness, wait_for
from tests.released.live import exchange_data
from tests.released.releases import FIRST, SECOND, checked_out, run_from
from vadmux.media.sample import SAMPLE_CALL

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def released():
    return checked_out(FIRST)


def has_metric(node, name):
    return name.encode() in fetch(node.http, "/metrics")[1]


@pytest.mark.parametrize("old", ["tx", "rx"])
def test_a_node_talks_to_a_released_one(bench, tmp_path, old):
    nodes = exchange_data(
        bench, FIRST, old, lambda name: ["--audio", SAMPLE_CALL, "--audio-out", tmp_path / f"{name}.wav"]
    )
    assert [name for name, node in nodes.items() if not has_metric(node, "data_wait")] == [old]
    assert [node.stop() for node in nodes.values()] == [0, 0]
    for name in nodes:
        heard = vadmux.read_audio(tmp_path / f"{name}.wav")
        assert np.median(likeness(vadmux.read_audio(SAMPLE_CALL)[:24_000], heard)) > 0.9


def start_three(bench, released, old, new_options):
    """With a key. The nodes named in `old` are the released ones."""
    nodes = {}
    for name in "rx", "link", "tx":
        root, options = (released, []) if name in old else (ROOT, new_options)
        nodes[name] = getattr(bench, name)(*options, **run_from(root, VADMUX_KEY="a key of a good length"))
    return nodes


@pytest.mark.parametrize(("old", "options"), [("tx rx", []), ("link", ["--fec"])])
def test_new_and_released_nodes_share_a_link(released, bench, old, options):
    nodes = start_three(bench, released, old, options)
    for node in nodes.values():
        node.wait_until("/readyz")
    if options:
        wait_for(lambda: f":{bench.link_port} cannot take parity" in nodes["tx"].log, "the peer to be named")
        wait_for(lambda: "cannot take parity" in nodes["rx"].log, "the peer to be named")
    for name in old.split():
        assert nodes[name].metric("datagrams_refused_total", reason="malformed") == 0
        assert nodes[name].metric("datagrams_refused_total", reason="key") == 0


def test_nodes_that_encrypt_refuse_a_released_link(released, bench):
    nodes = start_three(bench, released, "link", ["--encrypt"])
    for name in "tx", "rx":
        wait_for(lambda name=name: "it has no --encrypt" in nodes[name].log, "the reason")
    assert nodes["link"].metric("line_bytes_total") == nodes["link"].metric("line_connected") == 0


@pytest.mark.parametrize("old", ["tx", "rx"])
def test_a_real_phone_call_crosses_to_the_second_release_and_back(corpus, bench, tmp_path, old):
    said = dict(zip(("tx", "rx"), sorted((corpus / "phone").glob("*.flac")), strict=False))
    nodes = exchange_data(
        bench, SECOND, old, lambda name: ["--audio", said[name], "--audio-out", tmp_path / f"{name}.wav"]
    )
    for node in nodes.values():
        wait_for(lambda node=node: node.metric("frames_received_total", kind="speech") > 1500, "speech")
    assert [node.stop() for node in nodes.values()] == [0, 0]
    for name, far in ("tx", "rx"), ("rx", "tx"):
        heard = vadmux.read_audio(tmp_path / f"{name}.wav")
        assert np.median(likeness(heard, vadmux.read_audio(said[far]), piece=1200)) > 0.9


@pytest.mark.parametrize("old", ["tx", "rx"])
def test_a_trunk_falls_back_to_the_second_release_and_says_so(bench, tmp_path, old):
    load = ["--talkers", 8, "--bearers", 6, "--speech", SAMPLE_CALL.parent, "--activity", 0.7]
    nodes = exchange_data(bench, SECOND, old, lambda name: [*load, "--save", f"0:{tmp_path / name}.wav"])
    (new,) = (node for name, node in nodes.items() if name != old)
    wait_for(lambda: "reads only trunk format 1" in new.log, "the warning")
    assert new.metric("trunk_format") == 1 and not has_metric(nodes[old], "trunk_format")
    wait_for(lambda: new.metric("trunk_speech_seconds_total") > 35, "speech")
    assert [node.stop() for node in nodes.values()] == [0, 0]
    for name in nodes:
        # The talker says pieces of the sample call, so what was heard is looked for in that.
        heard = vadmux.read_audio(tmp_path / f"{name}.wav")
        assert np.median(likeness(heard, vadmux.read_audio(SAMPLE_CALL), piece=1200)) > 0.9


@pytest.mark.parametrize("commit", [FIRST, SECOND])
def test_a_call_with_error_correction_carries_on_without_it_and_says_so(bench, tmp_path, commit):
    own = {"tx": ["--fec", "--audio", SAMPLE_CALL], "rx": ["--audio-out", tmp_path / "heard.wav"]}
    nodes = exchange_data(bench, commit, "rx", own.get)
    wait_for(lambda: "does not correct errors" in nodes["tx"].log, "the warning")
    assert [node.stop() for node in nodes.values()] == [0, 0]
    heard = vadmux.read_audio(tmp_path / "heard.wav")
    assert np.median(likeness(vadmux.read_audio(SAMPLE_CALL)[:24_000], heard)) > 0.9
