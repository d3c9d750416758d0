"""Live calls and trunks between this version and the latest release, which takes each end in turn."""

import numpy as np
import pytest

import vadmux
from testbed.phone import Phone, events_in
from testbed.places import ROOT
from testbed.processes import free_ports, likeness, play_in_time, wait_for
from testbed.sip import sdp
from testbed.sip_trunk import SipTrunk
from tests.released.live import exchange_data, with_kernels
from tests.released.releases import LATEST, run_from
from tests.sip.test_live import connect, pitches, sent_from, tone
from vadmux.media.sample import SAMPLE_CALL

pytestmark = pytest.mark.slow

KEY = {"VADMUX_KEY": "a key of a good length"}
TRUNK = ["--talkers", 4, "--bearers", 3]


def assert_agreed(node, options):
    """Neither end has fallen back to a plainer line than was asked for."""
    wait_for(lambda: node.metric("fec_agreed") == ("--fec" in options), "error correction to be agreed")
    assert node.metric("link_encrypted") == ("--encrypt" in options)
    for reason in "malformed", "key", "encryption":
        assert node.metric("datagrams_refused_total", reason=reason) == 0


def assert_heard_the_sample_call(nodes, folder):
    assert [node.stop() for node in nodes.values()] == [0, 0]
    for name in nodes:
        heard = vadmux.read_audio(folder / f"{name}.wav")
        assert np.median(likeness(heard, vadmux.read_audio(SAMPLE_CALL), piece=1200)) > 0.9


each_line = pytest.mark.parametrize(
    ("old", "options"),
    [("tx", ""), ("rx", ""), ("tx", "--fec"), ("rx", "--encrypt"), ("rx", "--fec --encrypt")],
)


@each_line
def test_a_call_carries_speech_and_data_both_ways(bench, tmp_path, old, options):
    def own(name):
        return [*options.split(), "--audio", SAMPLE_CALL, "--audio-out", tmp_path / f"{name}.wav"]

    nodes = exchange_data(bench, LATEST, old, own, **KEY if "--encrypt" in options else {})
    for node in nodes.values():
        assert_agreed(node, options)
        wait_for(lambda node=node: node.metric("frames_received_total", kind="speech") > 1000, "speech")
    assert_heard_the_sample_call(nodes, tmp_path)


@each_line
def test_a_trunk_carries_speech_and_data_both_ways(bench, tmp_path, old, options):
    def own(name):
        talking = ["--speech", SAMPLE_CALL.parent, "--activity", 0.6, "--save", f"0:{tmp_path / name}.wav"]
        return [*options.split(), *TRUNK, *talking]

    nodes = exchange_data(bench, LATEST, old, own, **KEY if "--encrypt" in options else {})
    for node in nodes.values():
        assert_agreed(node, options)
        wait_for(lambda node=node: node.metric("trunk_speech_seconds_total") > 15, "speech")
        assert node.metric("trunk_format") == 2
    assert_heard_the_sample_call(nodes, tmp_path)


@pytest.mark.parametrize(
    ("old_side", "options"),
    [(0, []), (1, ["--fec", "--encrypt"]), (1, TRUNK), (0, [*TRUNK, "--fec", "--encrypt"])],
    ids=["call", "protected call", "trunk", "protected trunk"],
)
def test_a_sip_call_is_set_up_carries_sound_and_digits_and_is_cleared(bench, old_side, options):
    released = with_kernels(LATEST, [*options, "--rtp-listen", free_ports(8)], **KEY)
    trunk = SipTrunk(bench, *options, channels=4)
    for side in 0, 1:
        trunk.start(side, **run_from(released if side == old_side else ROOT, **KEY))
    trunk.wait_ready()
    for node in trunk.nodes.values():
        assert_agreed(node, options)
    ann, bob, ears = trunk.phone(0), trunk.phone(1), [bench.udp(), bench.udp()]
    (calling, called), ports = connect(ann, bob, ears)
    said = []
    for side, (hz, digit) in enumerate([(500, "5"), (1100, "#")]):
        phone = Phone(side + 1)
        said += sent_from(ears[side], ports[side], phone.say(tone(hz), 0) + phone.send_digit(digit, 2.5, 200))
    heard = play_in_time(said, ears, 5)
    assert [pitches(each).most_common(1)[0][0] for each in heard] == [1100, 500]
    assert [set(events_in((data for _, data in each), 101)) for each in heard] == [{"#"}, {"5"}]
    # The release knows nothing of hold, and the call goes on.
    holder, dialog = (bob, called) if old_side == 0 else (ann, calling)
    dialog.request("UPDATE", body=sdp(9, "0 101", "a=sendonly"))
    holder.expect(200, of=dialog)
    called.request("BYE")
    calling.respond(ann.expect("BYE"), 200)
    for node in trunk.nodes.values():
        wait_for(lambda node=node: node.metric("calls_ended_total", cause="hung_up") == 1, "the call to end")
    # Nor does it know of privacy, so it is not told who calls.
    holder.dialog("withheld").request("INVITE", "Privacy: id", body=sdp(9))
    assert (ann if old_side == 0 else bob).expect("INVITE")["From"].startswith("<sip:anonymous@")
