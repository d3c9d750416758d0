"""Measures tx, link and rx as real processes on loopback.

python -m benchmarks.live cost [SECONDS]    CPU and memory with speech and data flowing both ways
python -m benchmarks.live rtp [SECONDS]     the same with live audio, as RTP, in and out at both nodes
python -m benchmarks.live flood [SECONDS]   memory with a talker who never pauses and an endless writer
python -m benchmarks.live delay [SECONDS]   mouth to ear, from a pipe into tx to a pipe out of rx
python -m benchmarks.live echo [SECONDS]    a byte's round trip on a phone call, with a floor and without
python -m benchmarks.live outage [SECONDS]  a transfer across an outage of that length
python -m benchmarks.live clock [SECONDS]   tick lateness alone, and under scrapes and stalled browsers
"""

import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TypeAlias

import numpy as np
import psutil

from testbed.places import CORPUS, need_folder
from testbed.processes import HOST, Bench, Process, fetch, free_port, in_background, open_tab, read_to_end
from vadmux.media.sample import SAMPLE_CALL
from vadmux.media.wav import WavWriter, from_pcm, to_pcm
from vadmux.node.clock import LATENESS_BOUNDS_S
from vadmux.units import SAMPLE_RATE, Array

Options: TypeAlias = Sequence[object]


def start_call(
    bench: Bench, tx_options: Options = (), rx_options: Options = (), link_options: Options = ()
) -> tuple[dict[str, Process], socket.socket, socket.socket]:
    """Three nodes, and the two user sockets of one connection through them."""
    (server, address), port = bench.server(), free_port()
    nodes = {
        "tx": bench.tx("--data-listen", port, *tx_options).wait_until("/metrics"),
        "rx": bench.rx("--data-connect", address, *rx_options).wait_until("/metrics"),
        "link": bench.link(*link_options).wait_until("/readyz"),
    }
    return nodes, bench.connect(port), bench.enter_context(server.accept()[0])


def write_forever(user: socket.socket) -> None:
    user.settimeout(None)
    with suppress(OSError):
        while True:
            user.sendall(os.urandom(4096))


def read_forever(user: socket.socket) -> None:
    with suppress(OSError):
        while user.recv(65536):
            time.sleep(0.1)


def watch(nodes: Mapping[str, Process], seconds: float) -> None:
    processes = {name: psutil.Process(node.popen.pid) for name, node in nodes.items()}
    time.sleep(5)
    started, cpu_before = (
        time.monotonic(),
        {name: sum(each.cpu_times()[:2]) for name, each in processes.items()},
    )
    memory: dict[str, list[float]] = {name: [] for name in nodes}
    for _ in range(10):
        time.sleep(seconds / 10)
        for name, process in processes.items():
            memory[name].append(process.memory_info().rss / 1e6)
    for name, process in processes.items():
        share = (sum(process.cpu_times()[:2]) - cpu_before[name]) / (time.monotonic() - started)
        print(f"{name:4} {share:5.1%} of a core; MB at each tenth:", *(f"{mb:.1f}" for mb in memory[name]))


def watch_with_data(bench: Bench, seconds: float, tx_options: Options, rx_options: Options) -> None:
    nodes, *users = start_call(bench, tx_options, rx_options)
    for user in users:
        in_background(write_forever, user)
        in_background(read_forever, user)
    watch(nodes, seconds)
    print(f"rx received {nodes['rx'].metric('data_bytes_total', direction='received'):,.0f} bytes")
    print(f"and {nodes['rx'].metric('frames_received_total', kind='speech'):,.0f} frames of speech")


def cost(bench: Bench, seconds: float = 600) -> None:
    talking = ["--audio", SAMPLE_CALL, "--loop"]
    watch_with_data(bench, seconds, talking, [*talking, "--audio-out", bench.folder / "heard.wav"])


def rtp(bench: Bench, seconds: float = 60) -> None:
    options = []
    for name in ("tx", "rx"):
        port, ear = free_port(), bench.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        ear.bind((HOST, 0))
        options.append(["--rtp-listen", port, "--rtp-out", ear.getsockname()[1]])
        source = [
            "ffmpeg",
            "-re",
            "-stream_loop",
            -1,
            "-i",
            SAMPLE_CALL,
            "-af",
            "aresample=8000,asetnsamples=160",
        ]
        url = f"rtp://{HOST}:{port}?localaddr={HOST}"
        bench.start(f"talker-{name}", [*source, "-c:a", "pcm_mulaw", "-f", "rtp", url])
    watch_with_data(bench, seconds, *options)


def flood(bench: Bench, seconds: float = 120) -> None:
    with (bench.folder / "talk.wav").open("wb") as file, WavWriter(file) as wav:
        wav.write(
            np.random.default_rng(0).normal(0, 0.05, round(seconds + 10) * SAMPLE_RATE).astype(np.float32)
        )
    nodes, writer, reader = start_call(bench, ["--audio", file.name, "--detector", "always"])
    in_background(write_forever, writer)
    in_background(read_forever, reader)

    def received() -> float:
        return nodes["rx"].metric("data_bytes_total", direction="received")

    watch(nodes, seconds)
    before = received()
    time.sleep(15)
    print(f"{before:,.0f} bytes had arrived while the talker spoke, and {received():,.0f} soon after")


def delay(bench: Bench, seconds: float = 60) -> None:
    """A tone starts each second. A block is written when its last sample has been spoken, and its first
    sample is heard when it has been read."""
    bench.link()
    rx = bench.rx("--audio-out", "-", "--raw-out-rate", SAMPLE_RATE, stdout=subprocess.PIPE)
    tx = bench.tx("--audio", "-", "--raw-rate", SAMPLE_RATE, stdin=subprocess.PIPE, bufsize=0)
    heard: list[float] = []

    def listen() -> None:
        while block := rx.popen.stdout.read1():
            now, loud = time.monotonic(), np.flatnonzero(np.abs(from_pcm(block)) > 0.1)
            if len(loud) and (not heard or now > heard[-1] + 0.6):
                heard.append(now + loud[0] / SAMPLE_RATE)

    in_background(listen)
    tx.wait_until("/readyz")
    second = np.zeros(SAMPLE_RATE, np.float32)
    second[6000:9600] = 0.3 * np.sin(np.arange(3600) * 0.5)
    start = time.monotonic()
    for index, block in enumerate(np.tile(second, round(seconds)).reshape(-1, 120), 1):
        time.sleep(max(0, start + index / 100 - time.monotonic()))
        tx.popen.stdin.write(to_pcm(block))
    delays = 1000 * ((np.array(heard) - start - 0.5) % 1)
    low, median, high = np.percentile(delays, [0, 50, 100])
    print(f"mouth to ear over {len(delays)} tones: median {median:.1f} ms, from {low:.1f} to {high:.1f}")


def echo(bench: Bench, seconds: float = 60) -> None:
    call = min(need_folder(CORPUS / "phone").glob("*.flac"))
    for floor, bulk in (0, False), (12, False), (12, True):
        with Bench(bench.folder) as own:
            (server, address), port = own.server(), free_port()
            talking = ["--audio", call, "--loop", "--data-floor-kbps", floor]
            own.link("--delay-ms", 20)
            own.rx("--data-connect", address, "--channel", 1, *talking)
            own.tx("--data-listen", port, "--channel", 0, *talking).wait_until("/readyz")
            if bulk:
                in_background(write_forever, own.connect(port))
                in_background(read_forever, own.enter_context(server.accept()[0]))
            terminal, shell = own.connect(port), own.enter_context(server.accept()[0])
            times, end = [], time.monotonic() + seconds
            while (typed := time.monotonic()) < end:
                terminal.sendall(b"k")
                shell.sendall(shell.recv(1))
                terminal.recv(1)
                times.append(time.monotonic() - typed)
                time.sleep(0.03 * (len(times) % 7))
            shown = "median {:.2f} s, 99% {:.2f}, worst {:.2f}".format(*np.percentile(times, [50, 99, 100]))
            print(f"floor {floor}{', beside bulk' * bulk}: {len(times)} echoes; {shown}")


def outage(bench: Bench, seconds: float = 30) -> None:
    line = ["--ber", 1e-4, "--outage", f"5:{seconds}"]
    nodes, writer, reader = start_call(bench, ["--audio", SAMPLE_CALL, "--loop"], link_options=line)
    content, started = os.urandom(100_000), time.monotonic()

    def send() -> None:
        writer.sendall(content)
        writer.shutdown(socket.SHUT_WR)

    in_background(send)
    identical = read_to_end(reader) == content
    cut_s = nodes["link"].metric("line_outage_bytes_total", direction="forward") / 7000
    print(f"100 kB in {time.monotonic() - started:.0f} s, {cut_s:.0f} s of it cut; identical: {identical}")


def clock(bench: Bench, seconds: float = 30) -> None:
    nodes, *_ = start_call(bench, ["--audio", SAMPLE_CALL, "--loop"])
    tx = nodes["tx"]

    def report(name: str, meanwhile: Callable[[], object]) -> None:
        def buckets() -> Array:
            return np.array([bucket.value for bucket in tx.samples("tick_lateness_seconds_bucket")])

        before, end = buckets(), time.monotonic() + seconds
        while time.monotonic() < end:
            meanwhile()
        counts = buckets() - before
        shares = zip(LATENESS_BOUNDS_S[1:5], counts[1:5] / counts[-1], strict=True)
        print(f"{name:24}", *(f"within {1000 * bound:g} ms: {share:7.2%} " for bound, share in shares))

    def scrape() -> None:
        fetch(tx.http, "/metrics")
        time.sleep(0.01)

    report("alone", lambda: time.sleep(0.1))
    report("100 scrapes a second", scrape)
    for _ in range(8):
        bench.enter_context(open_tab(tx.http))
    report("8 tabs that never read", lambda: time.sleep(0.1))


if __name__ == "__main__":
    measures = {each.__name__: each for each in (cost, rtp, flood, delay, echo, outage, clock)}
    if len(sys.argv) < 2 or sys.argv[1] not in measures:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as folder, Bench(Path(folder)) as bench:
        measures[sys.argv[1]](bench, *map(float, sys.argv[2:3]))
