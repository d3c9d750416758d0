"""Measures trunk format 3 live, with Opus and --encrypt, through the kernel's token bucket at 64 kbps.

python -m benchmarks.thin_circuit calls [CALLS [SECONDS]]   G.711 calls both ways: drops, PESQ and delay
python -m benchmarks.thin_circuit peer [CALLS [SECONDS]]    the same, then Opus over RTP at the same PESQ
python -m benchmarks.thin_circuit fade [CALLS]              the circuit falls to 36 kbps for 20 s

It needs Linux and iproute2, and runs in network namespaces of its own.
"""

import os
import socket
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks import opus_over_rtp
from benchmarks.narrowband import Talker, mean_pesq, pauses, simulated_talkers
from testbed.bottleneck import FAR, FAR_LAN, NEAR_LAN, Bottleneck
from testbed.processes import HOST, Bench, Process, in_background
from testbed.rtp_calls import Heard, lags_s, start_s, talk
from testbed.sip_trunk import outside_namespace
from vadmux.rtp.formats import CLOCK_RATE
from vadmux.units import Samples

LINE_KBPS, FADED_KBPS = 64, 36
# The namespaces are new, so every port is free.
LINK_PORT, RTP_PORT = 7000, 10_000
FADE_AT_S, FADE_S, RECOVERY_S = 5, 20, 25


class Sites(NamedTuple):
    """Two nodes and the circuit between them. The near site's phones come first."""

    circuit: Bottleneck
    near_node: Process
    phones: list[socket.socket]


def start_sites(bench: Bench, circuit: Bottleneck, count: int) -> Sites:
    options = [
        "--talkers",
        count,
        "--line-kbps",
        LINE_KBPS,
        "--codec",
        "opus",
        "--encrypt",
        "--rtp-symmetric",
    ]
    keyed = os.environ | {"VADMUX_KEY": "a benchmark's key, which guards nothing"}
    answer = ["rx", "--link-listen", f"{FAR}:{LINK_PORT}", "--rtp-listen", f"{FAR_LAN}:{RTP_PORT}"]
    bench.start("rx", [*circuit.far_side, sys.executable, "-m", "vadmux", *answer, *options], env=keyed)
    near_node = bench.vadmux(
        "tx", "--link", f"{FAR}:{LINK_PORT}", "--rtp-listen", RTP_PORT, *options, env=keyed
    )
    near_node.wait_until("/readyz")
    phones = []
    for own, node in (HOST, HOST), (NEAR_LAN, FAR_LAN):
        for call in range(count):
            phones.append(phone := bench.enter_context(socket.socket(type=socket.SOCK_DGRAM)))
            phone.bind((own, 2 * RTP_PORT + 2 * call))
            phone.connect((node, RTP_PORT + 2 * call))
    return Sites(circuit, near_node, phones)


def converse(sites: Sites, talkers: list[Talker]) -> list[Heard]:
    """What was heard of each talker, at the other end of its call."""
    heard, count = talk(sites.phones, [each.wideband for each in talkers]), len(talkers) // 2
    return heard[count:] + heard[:count]


def aligned(talker: Talker, heard: Heard) -> Samples:
    lag = round(np.median(lags_s(talker.samples, heard.samples)) * CLOCK_RATE)
    return heard.samples[lag : lag + len(talker.samples)]


def measure_calls(sites: Sites, seconds: int) -> tuple[list[Talker], list[Samples]]:
    """Gives the near site's talkers, and what was heard of them."""
    circuit, count = sites.circuit, len(sites.phones) // 2
    talkers = simulated_talkers(count, seconds) + simulated_talkers(count, seconds, far=True)
    before, started = circuit.counts(), time.monotonic()
    heard = converse(sites, talkers)
    busy_kbps = (circuit.counts().bytes_carried - before.bytes_carried) / 125 / (time.monotonic() - started)
    ticks, late = (sites.near_node.metric(f"trunk_{kind}ticks_total") for kind in ("", "late_"))
    print(f"{count} calls sent {busy_kbps:.1f} kbps; {late / ticks:.1%} of the near node's ticks were late")
    print(f"{circuit.counts().dropped + circuit.counts(far=True).dropped} datagrams were dropped")
    print(f"with nobody talking, {idle_kbps(sites):.1f} kbps were sent")
    lags = [lags_s(each.samples, heard[index].samples) - start_s(index) for index, each in enumerate(talkers)]
    lateness_s = np.concatenate([each.lateness_s for each in heard])
    for share in 90, 99:
        delays_ms = 1000 * (np.concatenate(lags) + np.percentile(lateness_s, share))
        print(f"mouth to ear, if a phone waits for {share}% of its packets:", end=" ")
        print("median {:.0f} ms, 95th percentile {:.0f}".format(*np.percentile(delays_ms, [50, 95])))
    audio = list(map(aligned, talkers, heard))
    scores = [mean_pesq([talker], [samples]) for talker, samples in zip(talkers, audio, strict=True)]
    print(f"narrowband PESQ {np.mean(scores):.2f}, from {min(scores):.2f} to {max(scores):.2f}")
    print(sites.near_node.log, end="")
    return talkers[:count], audio[:count]


def idle_kbps(sites: Sites) -> float:
    """Every phone goes on sending, with the background noise of a recording."""
    phones = in_background(talk, sites.phones, pauses(len(sites.phones), 10))
    time.sleep(2)
    before, started = sites.circuit.counts(), time.monotonic()
    time.sleep(8)
    kbps = (sites.circuit.counts().bytes_carried - before.bytes_carried) / 125 / (time.monotonic() - started)
    phones.join()
    return kbps


def calls(bench: Bench, count: int = 8, seconds: int = 30) -> None:
    measure_calls(start_sites(bench, Bottleneck(bench, LINE_KBPS), count), seconds)


def peer(bench: Bench, count: int = 8, seconds: int = 30) -> None:
    circuit = Bottleneck(bench, LINE_KBPS)
    with Bench(bench.folder) as nodes:
        talkers, heard = measure_calls(start_sites(nodes, circuit, count), seconds)
    opus_over_rtp.compare(bench, circuit, LINE_KBPS, talkers, heard)


def fade(bench: Bench, count: int = 4) -> None:
    sites, seconds = start_sites(bench, Bottleneck(bench, LINE_KBPS), count), FADE_AT_S + FADE_S + RECOVERY_S
    talkers = simulated_talkers(count, seconds) + simulated_talkers(count, seconds, far=True)
    heard: list[Heard] = []
    phones = in_background(lambda: heard.extend(converse(sites, talkers)))
    time.sleep(FADE_AT_S)
    sites.circuit.set_kbps(FADED_KBPS)
    queues = watch(lambda: sites.circuit.counts().queued_bytes / 125 / FADED_KBPS, FADE_S)
    sites.circuit.set_kbps(LINE_KBPS)
    said_before = len(sites.near_node.log)
    is_back = watch(lambda: "the circuit is back" in sites.near_node.log[said_before:], RECOVERY_S)
    phones.join()
    print(f"the queue reached {max(queues.values()):.2f} s,", end=" ")
    print(f"and {max(queue_s for at, queue_s in queues.items() if at >= 5):.2f} s after the first 5 s")
    back_s = min((at for at, back in is_back.items() if back), default=np.inf)
    print(f"the rate was back {back_s:.1f} s after the circuit")
    print(f"{sites.circuit.counts().dropped + sites.circuit.counts(far=True).dropped} datagrams were dropped")
    carried = sum(each.samples[-10 * CLOCK_RATE :].std() > 1e-3 for each in heard)
    print(f"{carried} of {len(heard)} phones heard speech in the last 10 s")
    print(sites.near_node.log, end="")


def watch(read: Callable[[], float], seconds: float) -> dict[float, float]:
    """Readings by their time, about four a second."""
    readings, started = {}, time.monotonic()
    while (at := time.monotonic() - started) < seconds:
        readings[at] = read()
        time.sleep(0.25)
    return readings


if __name__ == "__main__":
    parts: dict[str, Callable[..., None]] = {"calls": calls, "peer": peer, "fade": fade}
    if len(sys.argv) < 2 or sys.argv[1] not in parts or not all(map(str.isdecimal, sys.argv[2:])):
        sys.exit(__doc__)
    if (status := outside_namespace("-m", "benchmarks.thin_circuit", *sys.argv[1:])) is not None:
        sys.exit(status)
    with tempfile.TemporaryDirectory() as folder, Bench(Path(folder)) as bench:
        parts[sys.argv[1]](bench, *map(int, sys.argv[2:]))
