"""What is wrong with a node, in words for its console. The gravest comes first."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from vadmux.node.node import Node
    from vadmux.node.stats import NodeStats

STOPPED_CLOCK_S = 2
# What was dropped is news for so long. After that it is only listed.
NEWS_S = 60
_PART_NAMES = {
    "rtp": "RTP",
    "sip": "SIP",
    "calls": "call handling",
    "traffic": "the synthetic traffic",
    "audio": "the channels' audio",
    "tunnel": "the TCP tunnel",
    "transfers": "the transfer of files",
    "ip": "IP",
}


def problems_of(node: "Node", stats: "NodeStats") -> Iterator[str]:
    health, calls = stats.health, stats.calls
    if stats.clock.overdue_s > STOPPED_CLOCK_S:
        yield "the frame clock has stopped"
    if stats.line.problem:
        yield stats.line.problem
    for part, why in health.failing.items():
        yield f"{_PART_NAMES.get(part, f'the {part}')} is failing: {why}"
    if stats.recording_failure:
        yield stats.recording_failure
    if calls and calls.log and calls.log.failure:
        yield calls.log.failure
    if stats.clock.short_of_cpu:
        yield "this machine's CPU cannot keep up, so audio is being dropped"
    if refusal := _why_calls_are_refused(node, stats):
        yield refusal
    if calls and calls.registered is False:
        yield "this node is not registered with its SIP peer"
    if health.last_stopped_s is not None and health.last_stopped_s < NEWS_S:
        yield health.stopped[-1]


def _why_calls_are_refused(node: "Node", stats: "NodeStats") -> str | None:
    if (left_s := stats.health.draining_s) is not None:
        minutes = max(math.ceil(left_s / 60), 1)
        return f"this node is draining: it takes no new calls, and stops within {minutes} min"
    if not (node.calls and stats.calls) or stats.waiting_for or stats.health.failing.keys() & {"sip", "rtp"}:
        return None
    if node.sip_address and not stats.calls.ready:
        return "the far node takes no calls: it is draining, or its SIP is off or failing"
    if node.calls.control.overloaded and stats.calls.calls:
        return "this node has no CPU to spare, and refuses new calls"
    return None
