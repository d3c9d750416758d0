"""Measures a trunk's nodes as real processes on loopback, with the corpus's phone calls as the talkers.

python -m benchmarks.live_trunk one_way [TALKERS [SECONDS]]    late ticks, CPU and memory, from --speech
python -m benchmarks.live_trunk faintest [TALKERS [SECONDS]]   the same with that policy
python -m benchmarks.live_trunk both_ways [TALKERS [SECONDS]]  the same with talkers at both ends
python -m benchmarks.live_trunk floor [TALKERS [KBPS]]         200 kB each way, with both ends overloaded
python -m benchmarks.live_trunk delay [CALLS [SECONDS]]        mouth to ear over RTP
python -m benchmarks.live_trunk faulty [TALKERS]               500 kB on 24 bearers, beside `vadmux trunk`
python -m benchmarks.live_trunk overload [TALKERS]             delay while a node is starved of CPU, and after
"""

import json
import os
import signal
import socket
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil

from benchmarks.live import Options, start_call, watch
from testbed.phone import Phone
from testbed.places import CORPUS
from testbed.processes import HOST, Bench, Process, free_ports, in_background, play_in_time, read_to_end
from vadmux import TrunkRun, load_recordings, run_trunk
from vadmux.media.sample import SAMPLE_CALL
from vadmux.rtp.formats import g711_levels
from vadmux.units import SAMPLE_RATE, Array

SPEECH = CORPUS / "phone" if CORPUS.is_dir() else SAMPLE_CALL.parent


def start_pair(bench: Bench, talkers: int, tx_options: Options, rx_options: Options) -> dict[str, Process]:
    """Two talkers to a bearer, with a key, and no `link` between the nodes."""
    bench.link_port, plan = bench.rx_port, ["--talkers", talkers, "--bearers", talkers // 2]
    keyed = {"env": os.environ | {"VADMUX_KEY": "benchmark"}}
    nodes = {"tx": bench.tx(*plan, *tx_options, **keyed), "rx": bench.rx(*plan, *rx_options, **keyed)}
    return {name: node.wait_until("/readyz") for name, node in nodes.items()}


def port_ranges(count: int, calls: int) -> range:
    """The first port of each. They are found together, since a range that is not yet bound looks free."""
    first = free_ports(2 * calls * count)
    return range(first, first + 2 * calls * count, 2 * calls)


def watch_ticks(nodes: Mapping[str, Process], seconds: float) -> None:
    def counts(node: Process) -> Array:
        names = ("trunk_ticks_total", "trunk_late_ticks_total", "trunk_control_words_lost_total")
        return np.array([node.metric(name) for name in names])

    before = {name: counts(node) for name, node in nodes.items()}
    psutil.cpu_times_percent()
    watch(nodes, seconds)
    print(f"a virtual machine's host took {getattr(psutil.cpu_times_percent(), 'steal', 0):.1f}% of the CPUs")
    for name, node in nodes.items():
        ticks, late, lost = counts(node) - before[name]
        print(
            f"{name:4} {late / ticks:.3%} of {ticks:,.0f} ticks late; {lost:.0f} assignments lost;", end=" "
        )
        print(f"{node.metric('trunk_active_talkers'):.0f} talking at the end")


def one_way(bench: Bench, talkers: int = 1000, seconds: int = 60) -> None:
    watch_ticks(start_pair(bench, talkers, ["--speech", SPEECH], []), seconds)


def faintest(bench: Bench, talkers: int = 1000, seconds: int = 60) -> None:
    watch_ticks(start_pair(bench, talkers, ["--speech", SPEECH, "--policy", "faintest"], []), seconds)


def both_ways(bench: Bench, talkers: int = 480, seconds: int = 60) -> None:
    watch_ticks(start_pair(bench, talkers, ["--speech", SPEECH], ["--speech", SPEECH, "--seed", 1]), seconds)


def floor(bench: Bench, talkers: int = 96, floor_kbps: int = 12) -> None:
    plan = ["--talkers", talkers, "--bearers", 24, "--bit-dropping", "--data-floor-kbps", floor_kbps]
    ends = [[*plan, "--speech", SPEECH, "--seed", seed] for seed in (0, 1)]
    nodes, *users = start_call(bench, ends[0], ends[1], ["--bearers", 24, "--ber", 1e-5])
    nodes["tx"].wait_until("/readyz")
    time.sleep(3)
    with ThreadPoolExecutor() as threads:
        print(*threads.map(transfer, users, users[::-1], [200_000] * 2), sep="\n")


def delays_ms(
    bench: Bench, calls: int, seconds: int, meanwhile: Callable[[Process], None], *load: object
) -> Array:
    """A tone starts each second. A packet is sent once it has been spoken, and played as soon as it comes."""
    port, ear_port = port_ranges(2, calls)
    ear, phone = bench.udp(ear_port), bench.udp()
    nodes = start_pair(bench, calls, ["--rtp-listen", port, *load], ["--rtp-out", ear_port])
    phone.connect((HOST, port))
    second = np.zeros(SAMPLE_RATE)
    second[6000:9600] = 0.3 * np.sin(np.arange(3600) * 0.5)
    packets = [(at, data, phone) for at, data, _ in Phone().say(np.tile(second, seconds))]
    in_background(meanwhile, nodes["tx"])
    onsets = [-1.0]
    for at, packet in play_in_time(packets, [ear], seconds + 0.5)[0]:
        loud = np.flatnonzero(np.abs(g711_levels()[0, list(packet[12:])]) > 0.1)
        if len(loud) and at > onsets[-1] + 0.6:
            onsets.append(at + loud[0] / 8000)
    print(nodes["tx"].log, end="")
    return 1000 * ((np.array(onsets[1:]) - 0.55) % 1 + 0.05)  # none can come within 50 ms


def delay(bench: Bench, calls: int = 8, seconds: int = 30) -> None:
    delays = delays_ms(bench, calls, seconds, lambda node: None)
    low, median, high = np.percentile(delays, [0, 50, 100])
    print(f"mouth to ear over {len(delays)} tones: median {median:.0f} ms, from {low:.0f} to {high:.0f}")


def overload(bench: Bench, talkers: int = 200) -> None:
    def starve(node: Process) -> None:
        """From 5 s to 20 s, the node may run for about 1 ms in every 40."""
        time.sleep(5)
        for _ in range(375):
            node.popen.send_signal(signal.SIGSTOP)
            time.sleep(0.039)
            node.popen.send_signal(signal.SIGCONT)
            time.sleep(0.001)

    delays = delays_ms(bench, talkers, 40, starve, "--speech", SPEECH, "--activity", 0.2)
    print("mouth to ear of each tone that came, in ms:", *delays.round().astype(int))


def transfer(writer: socket.socket, reader: socket.socket, size: int) -> str:
    def send() -> None:
        writer.sendall(content)
        writer.shutdown(socket.SHUT_WR)

    content, started = os.urandom(size), time.monotonic()
    in_background(send)
    identical = read_to_end(reader) == content
    return (
        f"{size // 1000} kB at {size / 125 / (time.monotonic() - started):.1f} kbps; identical: {identical}"
    )


def faulty(bench: Bench, talkers: int = 40) -> None:
    plan = ["--talkers", talkers, "--bearers", 24]
    line = ["--bearers", 24, "--ber", 1e-5, "--slip-rate", 0.05, "--delay-ms", 40]
    nodes, writer, reader = start_call(bench, [*plan, "--speech", SPEECH, "--json"], plan, line)
    nodes["tx"].wait_until("/readyz")
    time.sleep(3)
    started = time.monotonic()
    print(transfer(writer, reader, 500_000))
    time.sleep(max(started + 120 - time.monotonic(), 0))
    nodes["tx"].stop()
    live = json.loads(nodes["tx"].log.splitlines()[-1])
    run = run_trunk(TrunkRun(talkers, 24, seconds=120), load_recordings(SPEECH)).figures
    print(f"freeze-out {live['freezeout']:.3%} live, and simulated {run['freezeout']:.3%}", end=" ")
    print(f"± {run['freezeout_ci']:.3%}")


if __name__ == "__main__":
    parts: list[Callable[..., None]] = [one_way, faintest, both_ways, floor, delay, faulty, overload]
    measures = {each.__name__: each for each in parts}
    if len(sys.argv) < 2 or sys.argv[1] not in measures:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as folder, Bench(Path(folder)) as bench:
        measures[sys.argv[1]](bench, *map(int, sys.argv[2:]))
