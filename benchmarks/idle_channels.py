"""What idle channels cost: the CPU of two live nodes with the same SIP calls, on 24 and on 640 channels.

python -m benchmarks.idle_channels [CASE...]    each case that is named, or all of them

Every call has speech both ways, as G.711 over RTP. The calls are spread over the whole range of channels, as
after hours of churn: a call is placed on every channel of one end, and all but some are ended. The nodes run
in a network namespace.
"""

import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

from benchmarks.live_trunk import SPEECH
from testbed.phone import Phone
from testbed.processes import HOST, Bench, play_in_time
from testbed.sip import Dialog, SipPhone, sdp
from testbed.sip_trunk import SipTrunk, outside_namespace
from vadmux import read_audio
from vadmux.rtp.formats import g711_levels
from vadmux.units import SAMPLE_RATE, Array

CALLS, FEW, MANY = 20, 24, 640
SETTLE_S, MEASURED_S = 2, 8
# The testbed finds no range so long. These are free, since the network namespace is the benchmark's own.
_RTP_PORTS = 10_000, 12_000
_BEARERS, _LINE = ("--bearers", 24), ("--line-kbps", 1024)
# Each case's options on few channels and on many.
CASES: dict[str, tuple[tuple[object, ...], ...]] = {
    "bearers": (_BEARERS,) * 2,
    "many_bearers": (_BEARERS, ("--bearers", MANY // 2)),
    "fec": ((*_BEARERS, "--fec"),) * 2,
    "echo": ((*_BEARERS, "--echo-cancel"),) * 2,
    "robust": ((*_BEARERS, "--detector", "robust"),) * 2,
    "adpcm": ((*_LINE, "--codec", "adpcm"),) * 2,
    "opus": ((*_LINE, "--codec", "opus"),) * 2,
}


class Call(NamedTuple):
    """The caller's dialog, and the RTP port that each node offered."""

    dialog: Dialog
    node_ports: tuple[int, int]


def place_call(ann: SipPhone, bob: SipPhone, phone_ports: list[int]) -> Call:
    (dialog := ann.dialog()).request("INVITE", body=sdp(phone_ports[0]))
    invite = bob.expect("INVITE")
    bob.dialog().respond(invite, 200, body=sdp(phone_ports[1]))
    while not (answer := ann.expect(200, of=dialog))["CSeq"].endswith("INVITE"):
        pass
    dialog.acknowledge(answer)
    return Call(dialog, (answer.media_port, invite.media_port))


def core_shares(bench: Bench, channels: int, options: tuple[object, ...], speech: Array) -> Array:
    """The share of a core that tx and rx each take."""
    trunk = SipTrunk(bench, "--talkers", channels, *options)
    trunk.rtp_ports = list(_RTP_PORTS)
    nodes = [psutil.Process(trunk.start(side).popen.pid) for side in (0, 1)]
    trunk.wait_ready()
    ann, bob = trunk.phone(0), trunk.phone(1)
    packets, ears, seconds = [], [], SETTLE_S + MEASURED_S
    for _ in range(CALLS):
        for _ in range(channels // 2 // CALLS - 1):
            place_call(ann, bob, [9, 9]).dialog.request("BYE")
            bob.dialog().respond(bob.expect("BYE"), 200)
        phones = [bench.udp(), bench.udp()]
        call = place_call(ann, bob, [phone.getsockname()[1] for phone in phones])
        for phone, port in zip(phones, call.node_ports, strict=True):
            phone.connect((HOST, port))
            ears.append(phone)
    for number, phone in enumerate(ears):
        said = np.resize(np.roll(speech, number * len(speech) // len(ears)), seconds * SAMPLE_RATE)
        packets += [(at, data, phone) for at, data, _ in Phone(number + 1).say(said)]

    play_in_time([each for each in packets if each[0] < SETTLE_S], ears, SETTLE_S)
    packets = [(at - SETTLE_S, data, phone) for at, data, phone in packets if at >= SETTLE_S]
    before, started = np.array([sum(node.cpu_times()[:2]) for node in nodes]), time.monotonic()
    heard = play_in_time(packets, ears, MEASURED_S)
    used_s = np.array([sum(node.cpu_times()[:2]) for node in nodes]) - before
    shares = used_s / (time.monotonic() - started)
    for arrivals in heard:
        levels = g711_levels()[0, list(b"".join(packet[12:] for _, packet in arrivals))]
        assert np.abs(levels).max(initial=0) > 0.01, "a phone heard no speech"
    return shares


def main(names: list[str]) -> None:
    speech = np.concatenate([read_audio(path) for path in sorted(SPEECH.glob("*.flac"))[:2]])
    print(f"{CALLS} calls: the share of a core at tx and rx, on {FEW} channels | on {MANY} | the ratios")
    for name in names:
        shares = []
        for channels, options in zip((FEW, MANY), CASES[name], strict=True):
            with tempfile.TemporaryDirectory() as folder, Bench(Path(folder)) as bench:
                shares.append(core_shares(bench, channels, options, speech))
        columns = [f"{tx:5.1%} {rx:5.1%}" for tx, rx in shares]
        print(f"{name:13}", *columns, "{:.2f} {:.2f}".format(*shares[1] / shares[0]), sep=" | ", flush=True)


if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(CASES):
        sys.exit(f"{__doc__}\nThe cases are {', '.join(CASES)}.")
    if (status := outside_namespace("-m", "benchmarks.idle_channels", *sys.argv[1:])) is not None:
        sys.exit(status)
    main(sys.argv[1:] or list(CASES))
