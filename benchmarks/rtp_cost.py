"""Compares the CPU of a trunk's nodes, with G.711 calls both ways, and of rtpengine forwarding as many calls.

python -m benchmarks.rtp_cost [CALLS [SECONDS]]

Each call has a phone at both ends. The same packets go through the two nodes and through rtpengine, at the
same time, all on loopback. So each node takes and sends one packet for each call in 20 ms, and carries the
trunk; rtpengine, in the middle, takes and sends two. It needs Linux, and Debian's rtpengine-daemon.
"""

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

SPEECH = CORPUS / "phone" if CORPUS.is_dir() else SAMPLE_CALL.parent
PACKETS_PER_S, SETTLING_S = 50, 5
# Phones do not keep in step: each sends in one of the 20 milliseconds of a packet.
PHASES = 20


class Leg(NamedTuple):
    path: str
    phone: socket.socket
    port: int


def start_nodes(bench: Bench, calls: int, first_port: int) -> tuple[dict[str, Process], list[Leg]]:
    """Two calls to a bearer, with a key. Each node answers its phones where they call from."""
    bench.link_port, plan = bench.rx_port, ["--talkers", calls, "--bearers", max(calls // 2, 1)]
    keyed = {"env": os.environ | {"VADMUX_KEY": "benchmark"}}
    nodes = {
        "tx": bench.tx(*plan, "--rtp-symmetric", "--rtp-listen", first_port, **keyed),
        "rx": bench.rx(*plan, "--rtp-symmetric", "--rtp-listen", first_port + 2 * calls, **keyed),
    }
    for node in nodes.values():
        node.wait_until("/readyz")
    return nodes, [Leg("nodes", phone(bench), first_port + 2 * index) for index in range(2 * calls)]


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
        callees.append(Leg("rtpengine", callee, negotiate(caller, command="offer", call_id=call)))
        callers.append(
            Leg("rtpengine", caller, negotiate(callee, command="answer", call_id=call, to_tag="b"))
        )
    return engine, callers + callees


def phone(bench: Bench) -> socket.socket:
    """The port above it is its own too, so that reports go to no other phone."""
    while True:
        sock = bench.udp()
        with suppress(OSError):
            bench.udp(sock.getsockname()[1] + 1)
            return sock


def talk(paths: list[list[Leg]], payloads: list[bytes], turns: range) -> dict[str, int]:
    """Gives the packets that came out of each path. No reader waits, so no sender pays to wake it."""
    legs = [leg for path in paths for leg in path]
    ears, heard = FastestSockets(len(legs)), np.zeros(len(paths), int)
    for number, leg in enumerate(legs):
        leg.phone.connect((HOST, leg.port))
        leg.phone.setblocking(False)
        ears.watch(leg.phone, number // len(paths[0]))
    ears.read()
    start = time.monotonic() - turns.start / PACKETS_PER_S
    with ears.selector:
        for turn in turns:
            numbers = b"\x80\0" + (turn % 2**16).to_bytes(2) + (160 * turn).to_bytes(4)
            for phase in range(PHASES):
                if (wait := start + (turn + phase / PHASES) / PACKETS_PER_S - time.monotonic()) > 0:
                    time.sleep(wait)
                for index in range(phase, len(paths[0]), PHASES):
                    payload = payloads[(turn + 997 * index) % len(payloads)]
                    packet = numbers + (index + 1).to_bytes(4) + payload
                    for path in paths:
                        path[index].phone.send(packet)
            if turn % 5 == 4:
                _, came = ears.read()
                heard += np.bincount(came["channel"][came["size"] == len(packet)], minlength=len(paths))
            if wait < -1:
                sys.exit("the phones fell a second behind: this machine is too busy to measure on")
    return {path[0].path: count for path, count in zip(paths, heard.tolist(), strict=True)}


def main(bench: Bench, calls: int = 96, seconds: int = 60) -> None:
    speech = np.concatenate([recording.samples for recording in load_recordings(SPEECH)])
    payloads = [packet[12:] for _, packet, _ in Phone().say(speech)]
    nodes, node_legs = start_nodes(bench, calls, free_ports(4 * calls))
    engine, engine_legs = start_rtpengine(bench, calls)
    processes = {
        name: psutil.Process(each.popen.pid) for name, each in (nodes | {"rtpengine": engine}).items()
    }
    turns = range((SETTLING_S + seconds) * PACKETS_PER_S)
    talk([node_legs, engine_legs], payloads, turns[: SETTLING_S * PACKETS_PER_S])
    started, before = time.monotonic(), {name: each.cpu_times() for name, each in processes.items()}
    heard = talk([node_legs, engine_legs], payloads, turns[SETTLING_S * PACKETS_PER_S :])
    shares = {
        name: np.subtract(each.cpu_times()[:2], before[name][:2]) / (time.monotonic() - started)
        for name, each in processes.items()
    }
    for name, (user, system) in shares.items():
        ratio = (user + system) / shares["rtpengine"].sum()
        print(f"{name:9} {user + system:5.1%} of a core ({system:.1%} system); {ratio:.2f} of rtpengine's")
    for path, count in heard.items():
        print(f"{count / (2 * calls * seconds * PACKETS_PER_S):.1%} of the packets came out of {path}")
    for name, node in nodes.items():
        counts = (node.metric(f"rtp_{kind}packets_total") for kind in ("", "lost_", "late_"))
        print("{:9} {:,.0f} RTP packets, {:.0f} lost and {:.0f} late".format(name, *counts))


if __name__ == "__main__":
    if not shutil.which("rtpengine") or not all(map(str.isdecimal, sys.argv[1:])):
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as folder, Bench(Path(folder)) as bench:
        main(bench, *map(int, sys.argv[1:]))
