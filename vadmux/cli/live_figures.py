"""The figures that the live commands report when they end."""

import dataclasses
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from vadmux.link.counters import DatagramStats
    from vadmux.node.relay import RelayStats
    from vadmux.node.stats import NodeStats
    from vadmux.trunk.counters import TrunkStats


def node_figures(stats: "NodeStats") -> dict[str, object]:
    line = stats.line
    figures: dict[str, object] = {
        "seconds": line.seconds,
        "speech_share": line.speech_share,
        "data_bytes_sent": line.data.bytes_sent,
        "data_bytes_received": line.data.bytes_delivered,
        "retransmissions": line.data.retransmissions,
        "sync_losses": line.sync_losses,
        **_datagram_figures(stats.datagrams),
        "transport": stats.wire.transport,
        "wire_kbps": stats.wire.mean_kbps,
        "most_wire_kbps": stats.wire.most_kbps,
        "wire_bytes_sent": stats.wire.bytes_sent,
        "far_loss": stats.wire.far_loss,
    }
    if fec := line.fec:
        figures |= {
            "fec_agreed": fec.far_end == "corrects",
            "measured_ber": fec.error_rate,
            "parity_share": fec.parity_share,
            "fec_strength": fec.strength_sent,
            "bits_corrected": fec.bits_corrected,
            "uncorrected_words": fec.words_failed,
        }
    if stats.call:
        figures["playout_delay_ms"] = round(1000 * stats.call.playout_delay_s)
    if calls := stats.calls:
        figures |= {
            "calls_answered": calls.answered,
            "calls_refused": sum(calls.refused.values()),
            "calls_in_progress": len(calls.calls),
            "free_channels": calls.free_channels,
        }
    if ip := stats.ip:
        figures |= {
            "ip_far_end": ip.far_end,
            "ip_packets_sent": ip.packets_sent,
            "ip_packets_received": ip.packets_received,
            "ip_packets_dropped": sum(ip.drops.values()),
            "ip_mean_queue_delay_ms": round(1000 * ip.waited_s / max(ip.packets_sent, 1)),
        }
    if stats.echo:
        figures["echo_channels"] = stats.echo.channels
    if trunk := stats.trunk:
        figures |= {
            "talkers": trunk.plan.talkers,
            "bearers": trunk.plan.bearers,
            **dataclasses.asdict(trunk.whole_run),
            "clips": sum(trunk.clip_counts),
            "waits": trunk.waits,
            "waited_s": trunk.waited_s,
            "longest_wait_s": trunk.longest_wait_s,
            "format": trunk.format,
            "modem_s": trunk.modem_s,
            "control_words_lost": trunk.control_words_lost,
            "late_tick_share": stats.clock.late_ticks / max(stats.clock.ticks, 1),
        }
        figures |= _format_3_figures(trunk)
    return figures


def _format_3_figures(trunk: "TrunkStats") -> dict[str, object]:
    from vadmux.packet_trunk.stats import PacketTrunkStats

    if not isinstance(trunk, PacketTrunkStats):
        return {}
    names = "line_kbps", "allowed_kbps", "codec", "period_ms", "digits_sent", "digits_received"
    return {
        "bearers": None,
        **{name: getattr(trunk, name) for name in names},
        **{f"{part}_bytes_on_line": size for part, size in vars(trunk.bytes_sent).items()},
    }


def relay_figures(stats: "RelayStats") -> dict[str, object]:
    parts = {
        way: vars(counters)
        | {"excess_bytes": stats.excess_bytes[way], "datagrams_dropped": stats.dropped[way]}
        | (vars(stats.queues[way]) if stats.queues else {})
        for way, counters in stats.counters.items()
    } | {f"{side}_side": _datagram_figures(each) for side, each in stats.datagrams.items()}
    return {f"{part}_{name}": value for part, figures in parts.items() for name, value in figures.items()}


def _datagram_figures(stats: "DatagramStats") -> dict[str, object]:
    counts = "sent", "received", "lost", "mended", "reordered", "unsent"
    return {f"datagrams_{name}": getattr(stats, name) for name in counts} | {
        "parity_datagrams_sent": stats.parity_sent,
        "datagram_bytes_sent": stats.bytes_sent,
    }
