"""The metrics of tx and rx, from one snapshot."""

import math
from collections.abc import Iterator

from prometheus_client.core import Metric

from vadmux.call.terminal import CallStats
from vadmux.console.calls_metrics import calls_metrics
from vadmux.console.families import by, counter, gauge, histogram
from vadmux.console.ip_metrics import ip_metrics
from vadmux.console.quality_metrics import quality_metrics
from vadmux.console.wire_metrics import shared_line_metrics, wire_metrics
from vadmux.echo.control import EchoStats
from vadmux.node.clock import LATENESS_BOUNDS_S
from vadmux.node.health import PARTS
from vadmux.node.log_queue import dropped_lines
from vadmux.node.stats import NodeStats
from vadmux.packet_trunk.stats import PacketTrunkStats
from vadmux.rtp.counters import RtpCounters
from vadmux.terminal import LineStats
from vadmux.trunk.counters import CLIP_BOUNDS_S, TrunkStats
from vadmux.units import FrameKind
from vadmux.wire.fec.level import FecStats


def node_metrics(stats: NodeStats) -> Iterator[Metric]:
    line, clock = stats.line, stats.clock
    yield gauge("sync_locked", "1 while line bits arrive and their frames are found.", line.in_sync)
    yield counter("sync_losses", "Times that sync was lost or the line went quiet.", line.sync_losses)
    failed = bool(stats.recording_failure)
    yield gauge("recording_failed", "1 once a recording has stopped, as on a full disk.", failed)
    health = stats.health
    failing = {part: part in health.failing for part in PARTS}
    yield by("part", "part_failing", "1 while this part of the node does not work.", failing, gauge=True)
    yield by("part", "part_faults", "Times that a part began to fail, or was dropped.", health.faults)
    yield gauge("draining", "1 once the node has been told to drain.", health.draining_s is not None)
    yield counter("log_dropped_lines", "Lines of the log that nobody was reading.", dropped_lines())
    lateness = LATENESS_BOUNDS_S, clock.lateness_counts, clock.lateness_s
    yield histogram("tick_lateness_seconds", "How late ticks ran.", *lateness)
    yield counter("clock_skipped_seconds", "Line time given up after stalls.", clock.skipped_s)
    yield from wire_metrics(stats.wire, isinstance(stats.trunk, PacketTrunkStats) and stats.trunk.narrowed)
    yield from quality_metrics(stats.quality)
    yield from _data_metrics(stats)
    yield from ip_metrics(stats.ip)
    yield from _rtp_metrics(stats.rtp)
    yield from _fec_metrics(line.fec or FecStats())
    echo = stats.echo or EchoStats(0, 0)
    yield gauge("echo_channels", "Channels on which echo is found; 0 if it is not sought.", echo.channels)
    yield gauge("echo_suppressed_channels", "Channels with echo but no canceller.", echo.suppressed)
    yield from calls_metrics(stats.calls)
    if stats.call:
        yield from _call_metrics(stats.call, line)
    if stats.trunk:
        yield from _trunk_metrics(stats.trunk, stats)


def _both_ways(name: str, text: str, sent: float, received: float, is_gauge: bool = False) -> Metric:
    return by("direction", name, text, {"sent": sent, "received": received}, is_gauge)


def _data_metrics(stats: NodeStats) -> Iterator[Metric]:
    line, data = stats.line, stats.line.data
    yield _both_ways("data_bytes", "User bytes, each counted once.", data.bytes_sent, data.bytes_delivered)
    rates = line.data_sent_bps / 8, line.data_received_bps / 8
    yield _both_ways("goodput_bytes_per_second", "User bytes, over the last 5 s.", *rates, is_gauge=True)
    yield gauge("data_queue_bytes", "Bytes that wait to be sent or acknowledged.", line.data_queued_bytes)
    yield gauge("data_wait_seconds", "The age of the oldest byte in the data queue.", line.data_wait_s)
    yield _both_ways("packets", "Packets of the data channel.", data.packets_sent, data.packets_received)
    yield counter("retransmissions", "Packets sent again.", data.retransmissions)
    yield counter("crc_failures", "Packets received damaged.", data.crc_failures)
    yield gauge("connections", "Open user connections.", stats.connections)
    yield counter("connections_refused", "User connections beyond the limit.", stats.connections_refused)
    yield counter("connections_expired", "User connections never joined or used.", stats.connections_expired)
    yield counter("stream_resets", "Streams that ended incomplete.", data.resets)
    yield counter("peer_restarts", "Restarts of the far node.", data.peer_restarts)


def _fec_metrics(fec: FecStats) -> Iterator[Metric]:
    yield gauge("fec_agreed", "1 while both ends correct errors.", fec.far_end == "corrects")
    rate = math.nan if fec.error_rate is None else fec.error_rate
    yield gauge("fec_bit_error_ratio", "Bits that arrived wrong, over the last 1.2 s.", rate)
    strengths = fec.strength_sent, fec.strength_received
    yield _both_ways("fec_strength", "The FEC level, from 0 (none) to 5.", *strengths, is_gauge=True)
    yield gauge("fec_parity_ratio", "The line given to parity, over the last second sent.", fec.parity_share)
    yield counter("fec_corrected_bits", "Bits that FEC corrected.", fec.bits_corrected)
    yield counter("fec_uncorrected_words", "Codewords with too many errors to correct.", fec.words_failed)


def _rtp_metrics(rtp: RtpCounters) -> Iterator[Metric]:
    yield _both_ways("rtp_packets", "RTP packets.", rtp.sent, rtp.received)
    yield counter("rtp_lost_packets", "RTP packets that never came.", rtp.lost)
    yield counter("rtp_late_packets", "RTP packets that came after their time to be played.", rtp.late)
    yield counter("rtp_duplicate_packets", "RTP packets that came again.", rtp.duplicates)
    yield counter("rtp_ignored_packets", "RTP packets of a second sender or an unknown type.", rtp.ignored)
    yield counter(
        "srtp_rejected_packets", "SRTP packets that were not authentic, or repeated.", rtp.srtp_rejected
    )
    yield counter("rtp_sender_changes", "Times that a new SSRC or address was followed.", rtp.sender_changes)
    yield _both_ways("rtp_key_presses", "DTMF digits, as telephone events.", rtp.keys_sent, rtp.keys_received)
    yield gauge("rtp_streams", "Talkers whose RTP was heard in the last 5 s.", rtp.streams)
    yield gauge("rtp_jitter_seconds", "The worst stream's interarrival jitter (RFC 3550).", rtp.jitter_s)
    yield gauge("rtp_buffer_seconds", "Audio that waits in the fullest jitter buffer.", rtp.buffer_s)


def _call_metrics(call: CallStats, line: LineStats) -> Iterator[Metric]:
    for direction, counts, idle in (
        ("sent", call.frames_sent, line.data.idle_slots_sent),
        ("received", call.frames_received, line.data.idle_slots_received),
    ):
        kinds = {kind.name.lower(): counts[kind] for kind in FrameKind}
        yield by("kind", f"frames_{direction}", f"Frames {direction}, by kind.", kinds)
        yield counter(f"idle_slots_{direction}", f"Data frames {direction} with nothing to carry.", idle)
    yield counter("floor_frames", "Speech frames sent with bits stolen for data.", call.frames_lent)
    yield gauge("sync_lock_seconds", "How long the latest lock took.", call.lock_s)
    yield gauge("coder_mismatch", "1 while the far end uses the other coder.", call.coder_mismatch)
    yield gauge("speech_share_ratio", "Frames sent as speech, over the last 5 s.", line.recent_speech_share)
    levels = call.noise_sent_dbov, call.noise_received_dbov
    yield _both_ways("noise_floor_dbov", "Background noise level.", *levels, is_gauge=True)
    concealed = {"lost": call.frames_received[FrameKind.LOST], "late": call.frames_late}
    yield by("cause", "concealed_frames", "Frames concealed because they were lost or late.", concealed)
    yield gauge("playout_delay_seconds", "Audio that waits to be played.", call.playout_delay_s)
    yield counter("playout_cut_frames", "Speech frames dropped to bound the delay.", call.frames_cut)


def _trunk_metrics(trunk: TrunkStats, stats: NodeStats) -> Iterator[Metric]:
    """The metrics of all a trunk's talkers together, mostly in the direction that this node sends."""
    plan, recent, clock = trunk.plan, trunk.recent, stats.clock
    yield gauge("trunk_talkers", "Talkers that the trunk is set up for.", plan.talkers)
    if isinstance(trunk, PacketTrunkStats):
        yield from shared_line_metrics(trunk)
    else:
        yield gauge("trunk_bearers", "Bearers that the trunk is set up for.", plan.bearers)
        yield gauge("trunk_busy_bearers", "Bearers that carry speech now.", trunk.busy_bearers)
    yield gauge("trunk_capacity_talkers", "The most talkers that can be carried at once.", plan.capacity)
    yield gauge("trunk_mismatch", "1 while the far end has another plan, or none.", bool(stats.line.problem))
    yield gauge("trunk_active_talkers", "Talkers who want the line now.", trunk.active_talkers)
    yield gauge("trunk_format", "The trunk format that it sends.", trunk.format)
    modems = {"own": trunk.modems - trunk.modems_without_bearer, "shared": trunk.modems_without_bearer}
    yield by(
        "bearer", "trunk_modems", "Channels with voice-band data (fax or modem) now.", modems, gauge=True
    )
    yield counter("trunk_modem_seconds", "Time that voice-band data had the full rate.", trunk.modem_s)
    seconds = {"carried": trunk.carried_s, "frozen_out": trunk.frozen_out_s}
    yield by("fate", "trunk_speech_seconds", "Speech that wanted the line, summed over the talkers.", seconds)
    yield counter("trunk_freezeouts", "Freeze-outs that have ended.", sum(trunk.clip_counts))
    yield histogram(
        "trunk_freezeout_seconds",
        "The lengths of freeze-outs.",
        CLIP_BOUNDS_S,
        trunk.clip_counts,
        trunk.clipped_s,
    )
    yield counter("trunk_waits", "Talkspurts that began late, having waited for room.", trunk.waits)
    yield counter("trunk_waited_seconds", "The waits of talkspurts, summed.", trunk.waited_s)
    yield gauge("trunk_activity_ratio", "A talker's activity as sent, over the last minute.", recent.activity)
    yield gauge("trunk_freezeout_ratio", "Speech frozen out, over the last minute.", recent.freezeout)
    yield gauge(
        "trunk_freezeout_theory_ratio",
        "Freeze-out by the binomial formula, at the last minute's activity.",
        recent.freezeout_theory,
    )
    yield gauge(
        "trunk_bits_per_sample",
        "Bits a sample of carried speech, over the last minute.",
        recent.bits_per_sample,
    )
    yield counter(
        "trunk_control_words_lost",
        "Periods received with no valid assignment message.",
        trunk.control_words_lost,
    )
    yield counter("trunk_dropped_seconds", "Received line time dropped to bound the delay.", trunk.dropped_s)
    yield counter("trunk_ticks", "Ticks of 10 ms that fell due.", clock.ticks)
    yield counter("trunk_late_ticks", "Ticks that ran over 10 ms late, or were skipped.", clock.late_ticks)
    yield gauge("trunk_overloaded", "1 while this node's CPU cannot keep up.", clock.short_of_cpu)
