"""What the console shows of one node, of the line, or in the demo of all three."""

import dataclasses
from collections.abc import Collection
from itertools import chain
from typing import TYPE_CHECKING

from vadmux.console.problems import STOPPED_CLOCK_S, problems_of
from vadmux.link.counters import DatagramStats
from vadmux.node.relay import Relay
from vadmux.node.services import transfers

if TYPE_CHECKING:  # a link has no use for a node's kernels
    from vadmux.console.frames import FrameWatch
    from vadmux.data.ip.counters import IpStats
    from vadmux.node.node import Node
    from vadmux.node.stats import NodeStats
    from vadmux.signalling.calls import CallsStats
    from vadmux.terminal import LineStats
    from vadmux.trunk.counters import TrunkStats

# The shares of either direction at which speech surely holds data up, and at which it may.
_FULL_OF_SPEECH, _BUSY_WITH_SPEECH = 0.9, 0.5
_DAMAGED_PACKETS = 3
_MOST_CALLS_LISTED = 200


class View:
    """The nodes and the line that a console shows.

    The user talks and sends at the first of the `nodes`, and listens and receives at the last.
    """

    def __init__(self, nodes: list["Node"], relay: Relay | None) -> None:
        self.nodes, self.relay = nodes, relay
        self.role = "link" if not nodes else "demo" if relay else nodes[0].role
        self.transfers = [node.services.open_transfers() for node in nodes]

    def watch_frames(self) -> "FrameWatch":
        from vadmux.console.frames import FrameWatch

        return FrameWatch(self.nodes[0], self.nodes[-1])

    def status(self) -> dict[str, object]:
        status: dict[str, object] = {"role": self.role}
        if self.nodes:
            voice, stats = self.nodes[0].settings.voice, [node.stats() for node in self.nodes]
            problems = list(dict.fromkeys(chain(*map(problems_of, self.nodes, stats))))
            settings = {
                "problem": next(iter(problems), None),
                "detector": voice.detector,
                "data_floor_kbps": voice.data_floor_kbps or self.nodes[0].settings.data_floor_kbps,
                "source": _source(self.nodes[0]),
            }
            status["call"] = settings | _line(stats[0], stats[-1]) | of_the_terminal(stats[0], stats[-1])
            status["health"] = {
                "problems": problems,
                "failing": any(each.health.failing for each in stats),
                "draining": stats[0].health.draining_s is not None,
                "stopped": [report for each in stats for report in each.health.stopped],
            }
            status["quality"] = dataclasses.asdict(stats[0].quality)
            status["wire"] = dataclasses.asdict(stats[0].wire)
            status["datagrams"] = _datagrams([each.datagrams for each in stats])
            if (sent := stats[0].line.fec) and (heard := stats[-1].line.fec):
                of_the_sender = {"strength_sent": sent.strength_sent, "parity_share": sent.parity_share}
                status["fec"] = dataclasses.asdict(heard) | of_the_sender
            # The demo has two nodes, and a listener's echo comes back at the second.
            if echoes := [each.echo.channels for each in stats if each.echo]:
                status["echo"] = {"channels": sum(echoes)}
            if calls := stats[0].calls:
                status["calls"] = _calls(calls)
            if ip := stats[0].ip:
                status["ip"] = _ip(ip)
            status["post"] = {
                "max_file_bytes": transfers.MAX_FILE_BYTES,
                "sent": [_describe(each) for each in self.transfers[0].sent],
                "received": [
                    _describe(each) for each in self.transfers[-1].received if each.size is not None
                ],
            }
        if self.relay:
            line = self.relay.stats()
            status.setdefault("datagrams", _datagrams(line.datagrams.values()))
            status["line"] = {
                "ber": line.line.ber,
                "delay_ms": line.line.delay_ms,
                "loss": line.line.loss,
                "reorder_ms": line.line.reorder_ms,
                "bit_errors": sum(counters.bit_errors for counters in line.counters.values()),
                "dropped": sum(line.dropped.values()),
                "up": not line.waiting_for,
                "line_kbps": line.line_kbps,
                "queue_s": max((queue.queue_s for queue in line.queues.values()), default=0),
                "overflowed": sum(queue.datagrams_overflowed for queue in line.queues.values()),
            }
        return status


def _source(node: "Node") -> str:
    """What speaks into the first channel."""
    from vadmux.node.legs.file import FileLeg
    from vadmux.node.legs.rtp import RtpLeg

    legs = node.switch.legs_of(0)
    if any(leg.exclusive and leg.lasting for leg in legs):
        return "microphone"
    kinds = ("file", FileLeg), ("phone", RtpLeg)
    return next((name for name, kind in kinds for leg in legs if isinstance(leg, kind)), "other")


def of_the_terminal(sending: "NodeStats", hearing: "NodeStats") -> dict[str, object]:
    if not (sending.trunk and hearing.trunk):
        return {"playout_ms": round(1000 * hearing.call.playout_delay_s) if hearing.call else 0}
    trunk, plan = sending.trunk, sending.trunk.plan
    return {
        "trunk": {
            "talkers": plan.talkers,
            "capacity": plan.capacity,
            "signalling_share": plan.signalling_share,
            "talkers_in_calls": trunk.talkers_with_audio,
            "active_talkers": trunk.active_talkers,
            **_how_shared(trunk),
            "modems": trunk.modems,
            "modems_without_bearer": trunk.modems_without_bearer,
            "format": trunk.format,
            "freezeouts": sum(trunk.clip_counts),
            **dataclasses.asdict(trunk.recent),
            "control_words_lost": hearing.trunk.control_words_lost,
            "load": sending.load and dataclasses.asdict(sending.load),
        }
    }


def _how_shared(trunk: "TrunkStats") -> dict[str, object]:
    from vadmux.packet_trunk.stats import PacketTrunkStats

    if not isinstance(trunk, PacketTrunkStats):
        return {"bearers": trunk.plan.bearers, "busy_bearers": trunk.busy_bearers}
    names = "codec", "period_ms", "line_kbps", "allowed_kbps", "narrowed", "queue_s"
    return {name: getattr(trunk, name) for name in names} | {
        "recent_kbps": dataclasses.asdict(trunk.recent_kbps),
        "talker_kbps": [round(kbps, 1) for kbps in trunk.talker_kbps],
    }


def wait_cause(line: "LineStats") -> str | None:
    """The likeliest reason for data to wait. Acknowledgements need room on the way back."""
    speech = max(line.recent_speech_share, line.recent_far_speech_share)
    if not line.in_sync:
        return "line_down"
    if line.recent_damaged_packets >= _DAMAGED_PACKETS and speech < _FULL_OF_SPEECH:
        return "errors"
    return "speech" if speech >= _BUSY_WITH_SPEECH else None


def _line(sending: "NodeStats", hearing: "NodeStats") -> dict[str, object]:
    stopped = max(sending.clock.overdue_s, hearing.clock.overdue_s) > STOPPED_CLOCK_S
    return {
        "in_sync": hearing.line.in_sync and not stopped,
        "sync_losses": hearing.line.sync_losses,
        "waiting_for": hearing.waiting_for,
        "speech_share": sending.line.recent_speech_share,
        "sent_bps": sending.line.data_sent_bps,
        "received_bps": hearing.line.data_received_bps,
        "retransmissions": sending.line.data.retransmissions,
        "data_wait_s": sending.line.data_wait_s,
        "data_wait_cause": wait_cause(sending.line),
    }


def _calls(calls: "CallsStats") -> dict[str, object]:
    """Real calls come first, and then the oldest, so that a new call seldom moves a button."""
    listed = sorted(calls.calls, key=lambda call: call.made_up)[:_MOST_CALLS_LISTED]
    return {
        "under_way": len(calls.calls),
        "free_channels": calls.free_channels,
        "answered": calls.answered,
        "refused": calls.refused,
        "most_talkers": calls.most_talkers,
        "activity": calls.activity,
        "list": [
            {
                "id": call.id,
                "direction": call.direction,
                **call.parties._asdict(),
                "channel": call.channel,
                "state": call.state,
                "seconds": int(calls.now_s - (call.began_s if call.answered_s is None else call.answered_s)),
            }
            for call in listed
        ],
    }


def _ip(ip: "IpStats") -> dict[str, object]:
    names = "far_end", "packets_sent", "packets_received", "drops", "queued_bytes", "queue_delay_s"
    return {name: getattr(ip, name) for name in names}


def _datagrams(ends: Collection[DatagramStats]) -> dict[str, object]:
    """The counts summed over the ends, with the worst loss and the longest wait."""
    counts = "received", "lost", "mended", "reordered", "unsent", "sent", "parity_sent"
    return {name: sum(getattr(end, name) for end in ends) for name in counts} | {
        "loss": max(end.loss for end in ends),
        "wait_ms": round(1000 * max(end.wait_s for end in ends)),
        "encrypted": all(end.encrypted for end in ends),
    }


def _describe(transfer: transfers.Transfer) -> dict[str, object]:
    return {
        "number": transfer.number,
        "name": transfer.shown_name,
        "size": transfer.size,
        "state": transfer.state,
        "can_cancel": transfer.can_cancel,
        "cancelled_by_far_end": transfer.cancelled_by_far_end,
        "held": len(transfer.content),
        "delivered": max(transfer.stream.bytes_acknowledged - transfer.header_bytes, 0),
        "text": transfer.content.decode(errors="replace") if transfer.name is None else None,
    }
