"""What idle channels cost: the CPU of live nodes with the same SIP calls, on 24 and on 640 channels.

python -m benchmarks.idle_channels [CASE...]    each case that is named, or all of them

The two trunks run at the same time, in a network namespace. Every call has speech both ways, as G.711 over
RTP. The calls are spread over the whole range of channels, as after hours of churn.
"""

import socket
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import psutil

from benchmarks.live_trunk import SPEECH
from testbed.phone import Phone
from testbed.processes import HOST, Bench, play_in_time
from testbed.sip import SipPhone, sdp
from testbed.sip_trunk import SipTrunk, outside_namespace
from vadmux import read_audio
from vadmux.rtp.formats import g711_levels
from vadmux.units import SAMPLE_RATE, Array

CALLS, SETTLE_S, MEASURED_S = 20, 2, 8
# The testbed finds no range of ports so long. These are free, since the namespace is the benchmark's own.
_RTP_PORTS = [10_000, 12_000], [14_000, 16_000]
_FEW, _MANY = (24, "--bearers", 24), (640, "--bearers", 24)
_ADPCM, _OPUS = (("--line-kbps", 1024, "--codec", codec) for codec in ("adpcm", "opus"))
# Each case's two trunks: the number of channels, and then the options.
CASES: dict[str, Sequence[tuple[int, *tuple[object, ...]]]] = {
    "bearers": (_FEW, _MANY),
    "many_bearers": (_FEW, (640, "--bearers", 320)),
    "fec": ((*_FEW, "--fec"), (*_MANY, "--fec")),
    "echo": ((*_FEW, "--echo-cancel"), (*_MANY, "--echo-cancel")),
    "robust": ((*_FEW, "--detector", "robust"), (*_MANY, "--detector", "robust")),
    "adpcm": ((24, *_ADPCM), (640, *_ADPCM)),
    "opus": ((24, *_OPUS), (640, *_OPUS)),
    # From 64 channels on, a node takes two ticks at a time. Here that gives neither trunk an advantage.
    "same_tick": ((64, "--bearers", 24), _MANY),
}


def place_call(ann: SipPhone, bob: SipPhone, phones: Sequence[socket.socket], passed_over: int) -> None:
    """Connect two phones through the nodes, on the channel after those of some calls that are then ended."""
    dialogs = [ann.dialog(str(number)) for number in range(passed_over + 1)]
    for dialog in dialogs:
        dialog.request("INVITE", body=sdp(phones[0].getsockname()[1]))
    for _ in dialogs:
        invite = bob.expect("INVITE")
        bob.dialog().respond(invite, 200, body=sdp(phones[1].getsockname()[1]))
    for dialog in dialogs:
        dialog.acknowledge(answer := ann.expect(200, of=dialog))
    for phone, message in zip(phones, (answer, invite), strict=True):
        phone.connect((HOST, message.media_port))
    for dialog in dialogs[:-1]:
        dialog.request("BYE")
    for _ in dialogs[:-1]:
        bob.dialog().respond(bob.expect("BYE"), 200)


def place_calls(trunks: Sequence[tuple[SipTrunk, int]]) -> list[socket.socket]:
    """The RTP sockets of the phones, trunk by trunk. Each trunk comes with its number of channels."""
    phones: list[socket.socket] = []
    quiet = Phone(ssrc=0)
    for trunk, channels in trunks:
        ann, bob = trunk.phone(0), trunk.phone(1)
        # A caller's node owns every second channel.
        passed_over = max(channels // 2 // CALLS - 1, 0)
        for _ in range(CALLS):
            phones += trunk.bench.udp(), trunk.bench.udp()
            place_call(ann, bob, phones[-2:], passed_over)
            # A node ends a call that sends no RTP for a minute, and on a busy machine set-up takes longer.
            _, packet, _ = quiet.packet(0, 0, time.monotonic(), b"\xff" * 160)
            for phone in phones:
                phone.send(packet)
    return phones


def core_shares(case: str, packets: Sequence[Sequence[tuple[float, bytes]]]) -> Array:
    """The share of a core that each node takes, as [trunk, end]. `packets` has what each phone sends."""
    with ExitStack() as stack:
        trunks, nodes = [], []
        for (channels, *options), ports in zip(CASES[case], _RTP_PORTS, strict=True):
            bench = stack.enter_context(Bench(Path(stack.enter_context(tempfile.TemporaryDirectory()))))
            trunks.append((trunk := SipTrunk(bench, "--talkers", channels, *options), channels))
            trunk.rtp_ports = ports
            nodes += [psutil.Process(trunk.start(side).popen.pid) for side in (0, 1)]
        for trunk, _ in trunks:
            trunk.wait_ready()
        phones = place_calls(trunks)
        sent = [
            (at, data, phone) for phone, own in zip(phones, 2 * [*packets], strict=True) for at, data in own
        ]
        measured = [(at - SETTLE_S, data, phone) for at, data, phone in sent if at >= SETTLE_S]
        play_in_time([each for each in sent if each[0] < SETTLE_S], phones, SETTLE_S)
        before_s, started = np.array([sum(node.cpu_times()[:2]) for node in nodes]), time.monotonic()
        heard = play_in_time(measured, phones, MEASURED_S)
        used_s = np.array([sum(node.cpu_times()[:2]) for node in nodes]) - before_s
        shares = used_s.reshape(2, 2) / (time.monotonic() - started)
    for arrivals in heard:
        levels = g711_levels()[0, list(b"".join(packet[12:] for _, packet in arrivals))]
        assert np.abs(levels).max(initial=0) > 0.01, "a phone heard no speech"
    return shares


def main(cases: Sequence[str]) -> None:
    speech, packets = np.concatenate([read_audio(path) for path in sorted(SPEECH.glob("*.flac"))[:2]]), []
    for phone in range(2 * CALLS):
        own = np.roll(speech, phone * len(speech) // (2 * CALLS))
        said = Phone(phone + 1).say(np.resize(own, (SETTLE_S + MEASURED_S) * SAMPLE_RATE))
        packets.append([(at, data) for at, data, _ in said])
    print(f"{CALLS} calls: the share of a core at tx and rx, on few channels | on many | the ratios")
    for case in cases:
        few, many = shares = core_shares(case, packets)
        columns = [f"{tx:5.1%} {rx:5.1%}" for tx, rx in shares]
        print(f"{case:13}", *columns, "{:.2f} {:.2f}".format(*many / few), sep=" | ", flush=True)


if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(CASES):
        sys.exit(f"{__doc__}\nThe cases are {', '.join(CASES)}.")
    if (status := outside_namespace("-m", "benchmarks.idle_channels", *sys.argv[1:])) is not None:
        sys.exit(status)
    main(sys.argv[1:] or list(CASES))
