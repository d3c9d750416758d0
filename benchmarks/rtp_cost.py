"""Compares the CPU of a trunk's nodes, with G.711 calls both ways, and of rtpengine forwarding as many calls.

python -m benchmarks.rtp_cost [CALLS [SECONDS]]

Each call has a phone at both ends. The same packets go through the two nodes and through rtpengine, at the
same time, all on loopback. So each node takes and sends one packet for each call in 20 ms, and carries the
trunk; rtpengine, in the middle, takes and sends two. It needs Linux, and Debian's rtpengine-daemon.
"""

import multiprocessing
import os
import re
import shutil
import socket
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

from testbed.phone import Phone
from testbed.places import CORPUS
from testbed.processes import HOST, Bench, Process, free_port, free_ports, wait_for
from vadmux import load_recordings
from vadmux.media.sample import SAMPLE_CALL
from vadmux.node.rtp.sockets import FastestSockets
from vadmux.units import Array

SPEECH = CORPUS / "phone" if CORPUS.is_dir() else SAMPLE_CALL.parent
PACKETS_PER_S, PACKET_BYTES, SETTLING_S = 50, 172, 5
# Phones do not keep in step: each sends in one of the 20 milliseconds of a packet.
PHASES = 20
GROUPS = 4  # processes of phones: one alone falls behind on a shared host
FORKING = multiprocessing.get_context("fork")


class Leg(NamedTuple):
    """One phone's socket, and the port that it sends to."""

    phone: socket.socket
    port: int


def start_nodes(bench: Bench, calls: int, first_port: int) -> tuple[dict[str, Process], list[Leg]]:
    """Two calls to a bearer, with a key. Each node answers its phones where they call from."""
    # Chosen after the RTP ports, or it may be among them.
    bench.link_port = bench.rx_port = free_port()
    plan = ["--talkers", calls, "--bearers", max(calls // 2, 1)]
    keyed = {"env": os.environ | {"VADMUX_KEY": "benchmark"}}
    nodes = {
        "tx": bench.tx(*plan, "--rtp-symmetric", "--rtp-listen", first_port, **keyed),
        "rx": bench.rx(*plan, "--rtp-symmetric", "--rtp-listen", first_port + 2 * calls, **keyed),
    }
    for node in nodes.values():
        node.wait_until("/readyz")
    return nodes, [Leg(phone(bench), first_port + 2 * index) for index in range(2 * calls)]


def start_rtpengine(bench: Bench, calls: int) -> tuple[Process, list[Leg]]:
    """With no configuration file, since Debian's listens on every interface."""
    control, port = bench.udp(), free_port()
    options = ["--config-file=none", "--table=-1", f"--interface={HOST}", f"--listen-ng={HOST}:{port}"]
    engine = bench.start(
        "rtpengine", ["rtpengine", *options, "--foreground", "--log-stderr", "--log-level=3"]
    )
    control.settimeout(1)

    def ask(**fields: str) -> bytes:
        cookie = os.urandom(8).hex().encode()
        texts = (text for name, value in fields.items() for text in (name.replace("_", "-"), value))
        request = "".join(f"{len(text)}:{text}" for text in texts)
        control.sendto(cookie + f" d{request}e".encode(), (HOST, port))
        with suppress(TimeoutError):
            while not (reply := control.recv(4096)).startswith(cookie):
                pass
            return reply
        return b""

    def negotiate(sock: socket.socket, **fields: str) -> int:
        """Where the other phone should send."""
        lines = ["v=0", f"o=- 1 1 IN IP4 {HOST}", "s=-", f"c=IN IP4 {HOST}", "t=0 0"]
        sdp = "\r\n".join([*lines, f"m=audio {sock.getsockname()[1]} RTP/AVP 0", ""])
        return int(re.findall(rb"m=audio (\d+)", ask(sdp=sdp, from_tag="a", **fields))[0])

    wait_for(lambda: ask(command="ping"), "rtpengine")
    callers, callees = [], []
    for call in map(str, range(calls)):
        caller, callee = phone(bench), phone(bench)
        callees.append(Leg(callee, negotiate(caller, command="offer", call_id=call)))
        callers.append(Leg(caller, negotiate(callee, command="answer", call_id=call, to_tag="b")))
    return engine, callers + callees


def phone(bench: Bench) -> socket.socket:
    """The port above it is its own too, so that reports go to no other phone."""
    while True:
        sock = bench.udp()
        with suppress(OSError):
            bench.udp(sock.getsockname()[1] + 1)
            return sock


def talk(paths: list[list[Leg]], payloads: list[bytes], group: int, start: float, seconds: int) -> Array:
    """One group of phones. Gives the packets that came out of each path after the settling time.

    No reader waits for them, so no sender pays to wake it.
    """
    own = range(group, len(paths[0]), GROUPS)
    ears, heard = FastestSockets(len(paths) * len(paths[0])), np.zeros(len(paths), int)
    for number, path in enumerate(paths):
        for index in own:
            path[index].phone.connect((HOST, path[index].port))
            path[index].phone.setblocking(False)
            ears.watch(path[index].phone, number)
    for turn in range((SETTLING_S + seconds) * PACKETS_PER_S):
        numbers = b"\x80\0" + (turn % 2**16).to_bytes(2) + (160 * turn).to_bytes(4)
        for phase in range(group, PHASES, GROUPS):
            if (wait := start + (turn + phase / PHASES) / PACKETS_PER_S - time.monotonic()) < -1:
                sys.exit("the phones fell a second behind: this machine is too busy to measure on")
            time.sleep(max(wait, 0))
            for index in range(phase, len(paths[0]), PHASES):
                packet = numbers + (index + 1).to_bytes(4) + payloads[(turn + 997 * index) % len(payloads)]
                for path in paths:
                    path[index].phone.send(packet)
        if turn % 5 == 4:
            _, came = ears.read()
            if turn >= SETTLING_S * PACKETS_PER_S:
                heard += np.bincount(came["channel"][came["size"] == PACKET_BYTES], minlength=len(paths))
    return heard


def main(bench: Bench, calls: int = 96, seconds: int = 60) -> None:
    speech = np.concatenate([recording.samples for recording in load_recordings(SPEECH)])
    payloads = [packet[12:] for _, packet, _ in Phone().say(speech)]
    nodes, node_legs = start_nodes(bench, calls, free_ports(4 * calls))
    engine, engine_legs = start_rtpengine(bench, calls)
    processes = {
        name: psutil.Process(each.popen.pid) for name, each in (nodes | {"rtpengine": engine}).items()
    }
    FastestSockets(1).read()  # so that its kernel is loaded before the phones' clock starts
    start, results = time.monotonic() + 1, FORKING.SimpleQueue()

    def run_group(group: int) -> None:
        results.put(talk([node_legs, engine_legs], payloads, group, start, seconds))

    groups = [FORKING.Process(target=run_group, args=[group], daemon=True) for group in range(GROUPS)]
    for group in groups:
        group.start()
    time.sleep(max(start + SETTLING_S - time.monotonic(), 0))
    started, before = time.monotonic(), {name: each.cpu_times() for name, each in processes.items()}
    for group in groups:
        group.join()
    if any(group.exitcode for group in groups):
        sys.exit(1)
    shares = {
        name: np.subtract(each.cpu_times()[:2], before[name][:2]) / (time.monotonic() - started)
        for name, each in processes.items()
    }
    heard = dict(zip(("the nodes", "rtpengine"), np.sum([results.get() for _ in groups], 0), strict=True))
    for name, (user, system) in shares.items():
        ratio = (user + system) / shares["rtpengine"].sum()
        print(f"{name:9} {user + system:5.1%} of a core ({system:.1%} system); {ratio:.2f} of rtpengine's")
    for path, count in heard.items():
        print(f"{count / (2 * calls * seconds * PACKETS_PER_S):.1%} of the packets came out of {path}")
    for name, node in nodes.items():
        counts = (node.metric(f"rtp_{kind}packets_total") for kind in ("", "lost_", "late_"))
        print("{:9} {:,.0f} RTP packets, {:.0f} lost and {:.0f} late".format(name, *counts))
    if min(heard.values()) < 0.98 * 2 * calls * seconds * PACKETS_PER_S:
        sys.exit("over 2% of the packets never came out: the machine was too busy for these figures to hold")


if __name__ == "__main__":
    if not shutil.which("rtpengine") or not all(map(str.isdecimal, sys.argv[1:])):
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as folder, Bench(Path(folder)) as bench:
        main(bench, *map(int, sys.argv[1:]))
