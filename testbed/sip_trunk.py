"""Two nodes with SIP, as processes, and the outside programs that call through them."""

import csv
import os
import subprocess
import sys
from collections.abc import Sequence
from typing import Any

from testbed.processes import HOST, Bench, Process, free_port, free_ports, wait_for
from testbed.sip import SipPhone

_INSIDE = "IN_OWN_NAMESPACE"


def outside_namespace(*python_arguments: str) -> int | None:
    """Run Python again where there is only loopback, and give its exit status. None if this is that run."""
    if os.environ.get(_INSIDE):
        subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
        return None
    again = ["unshare", "--net", "--map-root-user", sys.executable, *python_arguments]
    return subprocess.run(again, env=os.environ | {_INSIDE: "1"}, check=False).returncode


class SipTrunk:
    """A pair of nodes with SIP, as processes.

    Side 0 is tx and side 1 is rx. With `line`, a link with those options lies between them.
    """

    def __init__(
        self, bench: Bench, *options: object, channels: int = 1, line: Sequence[object] = ()
    ) -> None:
        self.bench, self._options = bench, options
        self.sip_ports, self.peer_ports = [free_port(), free_port()], [free_ports(2), free_ports(2)]
        self.rtp_ports = [free_ports(2 * channels), free_ports(2 * channels)]
        self.nodes: dict[int, Process] = {}
        self.link = bench.link(*line) if line else None
        if not line:
            bench.link_port = bench.rx_port

    def start(self, side: int, *options: object, **process: Any) -> Process:
        ports = ["--sip-listen", self.sip_ports[side], "--rtp-listen", self.rtp_ports[side]]
        ports += ["--sip-peer", self.peer_ports[side]]
        # A busy machine must not turn calls away. Released nodes have no such flag, but ignore a variable.
        process["env"] = {**process.get("env", os.environ), "VADMUX_ADMIT_OVERLOAD": "1"}
        start = self.bench.rx if side else self.bench.tx
        self.nodes[side] = start(*ports, *self._options, *options, **process)
        return self.nodes[side]

    def phone(self, side: int) -> SipPhone:
        """The peer at one side."""
        return SipPhone(self.bench.udp(self.peer_ports[side]), self.sip_ports[side])

    def wait_ready(self) -> None:
        for port in self.sip_ports:
            SipPhone(self.bench.udp(), port).wait_for_trunk()

    def wait_for_a_channel(self) -> None:
        """A channel is free only once its release has crossed the line both ways."""
        nodes = self.nodes.values()
        wait_for(lambda: all(node.metric("calls_free_channels") for node in nodes), "a free channel")


class Sipp:
    """A run of one of sipp's built-in scenarios: `uas` answers calls, and `uac` makes them."""

    def __init__(self, bench: Bench, scenario: str, port: int, *options: object) -> None:
        self._figures = bench.folder / f"sipp-{port}-{free_port()}.csv"
        addresses = [
            "-i",
            HOST,
            "-p",
            port,
            "-mi",
            HOST,
            "-mp",
            free_ports(4),
            "-ci",
            HOST,
            "-cp",
            free_port(),
        ]
        noting = ["-nostdin", "-trace_err", "-trace_stat", "-stf", self._figures, "-fd", 1]
        command = ["sipp", "-sn", scenario, *addresses, *noting, *options]
        self.process = bench.start(self._figures.stem, command, cwd=bench.folder, stdout=subprocess.DEVNULL)

    def outcome(self, seconds: float) -> tuple[int, int]:
        """How many calls completed and how many failed, when it has ended or after so long."""
        try:
            self.process.popen.wait(seconds)
        except subprocess.TimeoutExpired:
            self.process.stop()
        last = list(csv.DictReader(self._figures.read_text().splitlines(), delimiter=";"))[-1]
        return int(last["SuccessfulCall(C)"]), int(last["FailedCall(C)"])
