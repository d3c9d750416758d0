"""Calls through two live nodes, 20 a second.

python -m benchmarks.sip calls [COUNT]    sipp at both ends: each way, both at once, and with 5% loss
python -m benchmarks.sip setup [COUNT]    from the near INVITE to the far one on a full trunk, and late ticks
python -m benchmarks.sip churn [RUNS]     calls through outages and restarts, on a simulated clock

`calls` needs Debian's sip-tester. Live nodes run in a network namespace.
The exit status is 1 if a call fails with no loss, a channel leaks, or a phone hears another call.
"""

import json
import shutil
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import psutil

from testbed import call_churn
from testbed.processes import HOST, Bench, Process, free_port
from testbed.sip import Dialog, sdp
from testbed.sip_trunk import Sipp, SipTrunk, outside_namespace
from vadmux.units import Array

RATE, CALL_MS = 20, 1000


def usage(node: Process) -> Array:
    """So far: the node's late ticks, all its ticks, and its CPU seconds with those of any child."""
    parent = psutil.Process(node.popen.pid)
    cpu_s = sum(sum(each.cpu_times()[:2]) for each in (parent, *parent.children()))
    return np.array([node.metric("trunk_late_ticks_total"), node.metric("trunk_ticks_total"), cpu_s])


def cost(node: Process, before: Array) -> str:
    late, ticks, cpu_s = usage(node) - before
    parent = psutil.Process(node.popen.pid)
    memory_mb = sum(each.memory_info().rss for each in (parent, *parent.children())) / 1e6
    return f"{late / ticks:7.3%} {cpu_s:5.1f} s {memory_mb:6.1f} MB"


def sipp_calls(bench: Bench, routes: Sequence[tuple[int, int]], count: int, loss: int) -> list[int]:
    """Each route is the port that is called and the callee's. Gives what failed at each caller and callee."""
    options = "-m", count, "-lost", loss
    callees = [Sipp(bench, "uas", port, *options) for _, port in routes]
    time.sleep(1)
    pace = "-r", RATE, "-d", CALL_MS, "-l", count
    callers = [Sipp(bench, "uac", free_port(), *options, *pace, f"{HOST}:{port}") for port, _ in routes]
    outcomes = [each.outcome(count / RATE + 90) for each in callers] + [each.outcome(40) for each in callees]
    return [count - completed for completed, _ in outcomes]


def all_free(trunk: SipTrunk, channels: int) -> bool:
    free = []
    for node in trunk.nodes.values():
        node.stop()
        free.append(json.loads(node.log[node.log.index("{") : node.log.rindex("}") + 1])["free_channels"])
    print(f"of {channels} channels, free at the end: {free}")
    return free == [channels] * 2


def calls(bench: Bench, count: int = 1000) -> bool:
    trunk = SipTrunk(bench, "--talkers", 128, "--bearers", 24, "--json", channels=128)
    nodes = trunk.start(0), trunk.start(1)
    trunk.wait_ready()
    out, back = ((trunk.sip_ports[side], trunk.peer_ports[1 - side]) for side in (0, 1))
    direct, complete = (free_port(),) * 2, True
    print(
        f"{count} calls each. Failures at the callers and the callees | late ticks, CPU, memory at tx | at rx"
    )
    for name, routes, loss in [
        ("tx to rx", [out], 0),
        ("rx to tx", [back], 0),
        ("both at once", [out, back], 0),
        ("both again", [out, back], 0),
        ("both, 5% lost", [out, back], 5),
        ("sipp alone, 5% lost", [direct], 5),
    ]:
        before = [usage(node) for node in nodes]
        failed = sipp_calls(bench, routes, count, loss)
        complete &= bool(loss) or not any(failed)
        print(f"{name:20} {failed!s:20}", *map(cost, nodes, before), sep=" | ", flush=True)
    return all_free(trunk, 128) and complete


def setup(bench: Bench, count: int = 1000) -> bool:
    """Of 96 synthetic talkers some 45 want a bearer, and bulk data waits. Each call lasts a second."""
    options = "--talkers", 96, "--bearers", 24, "--activity", 0.5, "--data-floor-kbps", 6, "--json"
    trunk = SipTrunk(bench, *options, channels=96, line=["--bearers", 24, "--delay-ms", 40, "--ber", 1e-5])
    data_in, data_out = free_port(), free_port()
    nodes = trunk.start(0, "--data-listen", data_in), trunk.start(1, "--data-connect", data_out)
    trunk.wait_ready()
    for role, port in ("sink", data_out), ("source", data_in):
        bench.start(role, [sys.executable, "-m", "vadmux.node.traffic", role, f"{HOST}:{port}"])
    time.sleep(5)
    before = [usage(node) for node in nodes]
    delays_s = time_calls(trunk, count)
    median, most, worst = 1000 * np.percentile(delays_s, [50, 99, 100])
    print(f"{len(delays_s)} far INVITEs: median {median:.0f} ms, 99% by {most:.0f}, all by {worst:.0f}")
    for name, node, earlier in zip(("tx", "rx"), nodes, before, strict=True):
        late, ticks, _ = usage(node) - earlier
        print(f"{name}: {late / ticks:.3%} of {ticks:,.0f} ticks late;", end=" ")
        print(f"freeze-out {node.metric('trunk_freezeout_ratio'):.0%}")
    print(f"bulk data: {nodes[1].metric('data_bytes_total', direction='received') / 1000:.0f} kB")
    return all_free(trunk, 96) and len(delays_s) == count


def time_calls(trunk: SipTrunk, count: int) -> list[float]:
    ann, bob = trunk.phone(0), trunk.phone(1)
    placed: dict[str, tuple[float, Dialog]] = {}
    answered: list[tuple[float, Dialog]] = []
    delays_s, start = [], time.monotonic()
    while (now := time.monotonic()) < start + count / RATE + 5:
        if len(placed) < min(count, (now - start) * RATE):
            number = f"+44207946{len(placed):04}"
            placed[number] = now, ann.dialog(number)
            placed[number][1].request("INVITE", body=sdp(9))
        while answered and answered[0][0] < now - CALL_MS / 1000:
            answered.pop(0)[1].request("BYE")
        while (message := bob.receive(0.003)) and message.kind != "ACK":
            if message.kind == "INVITE":
                delays_s.append(time.monotonic() - placed[message["To"][5:].partition("@")[0]][0])
            bob.dialog().respond(message, 200, body=sdp(9) * (message.kind == "INVITE"))
        while message := ann.receive(0):
            if message.kind == 200 and message["CSeq"].endswith("INVITE"):
                answered.append((now, placed[message["To"][5:].partition("@")[0]][1]))
                answered[-1][1].acknowledge(message)
    return delays_s


def churn(runs: int = 1000) -> bool:
    leaked, others, silent, loud = np.sum([call_churn.churn(seed) for seed in range(runs)], axis=0)
    print(
        f"{runs:,} runs: {leaked} channels leaked. In blocks of 20 ms, loud calls heard {loud:,} loud ones;"
    )
    print(f"silent calls heard {silent:,} of silence, and {others} of anything else")
    return not (leaked or others)


if __name__ == "__main__":
    name, *counts = sys.argv[1:] or [""]
    known = name in ("setup", "churn") or (name == "calls" and shutil.which("sipp"))
    if not (known and len(counts) < 2 and all(map(str.isdecimal, counts))):
        sys.exit(__doc__)
    if name == "churn":
        sys.exit(not churn(*map(int, counts)))
    if (status := outside_namespace("-m", "benchmarks.sip", *sys.argv[1:])) is not None:
        sys.exit(status)
    with tempfile.TemporaryDirectory() as folder, Bench(Path(folder)) as bench:
        sys.exit(not {"calls": calls, "setup": setup}[name](bench, *map(int, counts)))
