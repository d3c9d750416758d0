"""Measures one endless stream on a wide trunk.

python -m benchmarks.bulk cost [TALKERS [SECONDS [ACTIVITY]]]  live nodes' CPU, at two talkers to a bearer
python -m benchmarks.bulk goodput                              goodput with and without the limit on work

For its cost, the stream runs and rests in turns, so that a change in the machine's speed affects both alike.
Figures are for each second of line time, since a node that is starved of CPU leaves ticks out.
"""

import os
import socket
import sys
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path
from statistics import fmean

import numpy as np
import psutil

from testbed.idle_trunk import IdleTrunk
from testbed.places import CORPUS
from testbed.processes import Bench, free_port, in_background
from vadmux.media.sample import SAMPLE_CALL
from vadmux.node.clock import TICK_S
from vadmux.units import Array

SPEECH = CORPUS / "phone" if CORPUS.is_dir() else SAMPLE_CALL.parent
TURN_S, WARM_UP_S = 3, 5


class Flow:
    """Writes to one socket while `running` is set, and reads the other."""

    def __init__(self, writer: socket.socket, reader: socket.socket) -> None:
        self.running = threading.Event()
        self.written = self.arrived = 0
        in_background(self._write, writer)
        in_background(self._read, reader)

    def rest(self) -> None:
        self.running.clear()
        time.sleep(0.1)
        while self.arrived < self.written:
            time.sleep(0.05)

    def _write(self, writer: socket.socket) -> None:
        block = os.urandom(1 << 16)
        with suppress(OSError):
            while self.running.wait():
                self.written += len(block)
                writer.sendall(block)

    def _read(self, reader: socket.socket) -> None:
        with suppress(OSError):
            while data := reader.recv(1 << 18):
                self.arrived += len(data)


def cost(bench: Bench, talkers: float = 1000, seconds: float = 60, activity: float = 0.3) -> None:
    (server, address), port = bench.server(), free_port()
    bench.link_port, plan = bench.rx_port, ["--talkers", int(talkers), "--bearers", int(talkers) // 2]
    load = ["--speech", SPEECH, "--activity", activity]
    keyed = {"env": os.environ | {"VADMUX_KEY": "benchmark"}}
    nodes = (
        bench.tx(*plan, *load, "--data-listen", port, **keyed),
        bench.rx(*plan, "--data-connect", address, **keyed),
    )
    processes = [psutil.Process(node.wait_until("/readyz").popen.pid) for node in nodes]
    flow = Flow(bench.connect(port), bench.enter_context(server.accept()[0]))
    time.sleep(WARM_UP_S)

    def totals() -> Array:
        """The clock and the bytes that have arrived; then each node's CPU time and line time."""
        cpu_s = [sum(process.cpu_times()[:2]) for process in processes]
        line_s = [
            node.metric("trunk_ticks_total") * TICK_S - node.metric("clock_skipped_seconds_total")
            for node in nodes
        ]
        return np.array([[time.monotonic(), flow.arrived], cpu_s, line_s])

    def turn() -> Array:
        before = totals()
        time.sleep(TURN_S)
        return totals() - before

    idle, busy = np.zeros((2, 3, 2))
    while idle[0, 0] + busy[0, 0] < seconds:
        idle += turn()
        flow.running.set()
        time.sleep(0.2)
        busy += turn()
        flow.rest()
    for name, without, beside in zip(("tx", "rx"), idle[1] / idle[2], busy[1] / busy[2], strict=True):
        points = 100 * (beside - without)
        print(f"{name}: {without:.1%} of a core, and {beside:.1%} with the stream: {points:+.1f} points")
    print(f"the stream carried {8e-6 * busy[0, 1] / busy[2, 0]:.1f} Mbps", end="; ")
    print(f"meanwhile tx kept up with {busy[2, 0] / busy[0, 0]:.0%} of real time")


def mbps(trunk: IdleTrunk, ticks: int = 300) -> float:
    block, writer, reader = os.urandom(1 << 18), trunk.ends[0].open(), None
    arrived = []
    for _ in range(ticks):
        writer.write(block)
        trunk.run()
        reader = reader or trunk.ends[1].next_opened()
        arrived.append(len(reader.read()) if reader else 0)
    return 8e-6 * fmean(arrived[ticks // 3 :]) / TICK_S


def goodput() -> None:
    for bearers, ber in (1024, 0), (1024, 1e-5), (1024, 1e-4), (250, 1e-4), (250, 1e-3), (100, 1e-3):
        bounded, free = (mbps(IdleTrunk(bearers, ber, each)) for each in (True, False))
        print(f"{bearers} idle bearers at BER {ber:g}: {bounded:.1f} Mbps, and {free:.1f} with no limit")


if __name__ == "__main__":
    if sys.argv[1:] == ["goodput"]:
        goodput()
    elif sys.argv[1:2] == ["cost"]:
        with tempfile.TemporaryDirectory() as folder, Bench(Path(folder)) as bench:
            cost(bench, *map(float, sys.argv[2:5]))
    else:
        sys.exit(__doc__)
