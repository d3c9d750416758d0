"""The metrics of tx and rx."""

from collections.abc import Iterator

from prometheus_client.core import Metric

from vadmux.console.families import by, counter, gauge, histogram
from vadmux.console.trunk_metrics import trunk_metrics
from vadmux.node.call import CallNode
from vadmux.node.clock import LATENESS_BOUNDS_S, TICK_S, Pacer
from vadmux.node.endpoint import Node
from vadmux.node.trunk.node import TrunkNode
from vadmux.rtp.counters import RtpCounters
from vadmux.units import FRAME_RATE, FrameKind


def node_metrics(node: Node) -> Iterator[Metric]:
    end = node.end
    yield gauge("sync_locked", "1 while line bits arrive and their frames are found.", end.in_sync)
    yield counter("sync_losses", "Times that sync was lost or the line went quiet.", end.sync_losses)
    failed = any(recorder.failure for recorder in node.recorders)
    yield gauge("recording_failed", "1 once a recording has stopped, as on a full disk.", failed)
    yield from _data_metrics(node)
    yield from _rtp_metrics(node.rtp.counters() if node.rtp else RtpCounters())
    yield from _clock_metrics(node.pacer)
    if isinstance(node, TrunkNode):
        yield from trunk_metrics(node)
    if isinstance(node, CallNode):
        yield from _frame_metrics(node)
        yield from _speech_metrics(node)


def _rtp_metrics(rtp: RtpCounters) -> Iterator[Metric]:
    yield by("direction", "rtp_packets", "RTP packets.", {"sent": rtp.sent, "received": rtp.received})
    yield counter("rtp_lost_packets", "RTP packets that never came.", rtp.lost)
    yield counter("rtp_late_packets", "RTP packets that came after their time to be played.", rtp.late)
    yield counter("rtp_duplicate_packets", "RTP packets that came again.", rtp.duplicates)
    yield counter("rtp_ignored_packets", "RTP packets of a second sender or an unknown type.", rtp.ignored)
    yield counter(
        "rtp_sender_changes", "Times that another SSRC or address was followed.", rtp.sender_changes
    )
    yield by(
        "direction",
        "rtp_key_presses",
        "Keys, as telephone events.",
        {"sent": rtp.keys_sent, "received": rtp.keys_received},
    )
    yield gauge("rtp_streams", "Talkers whose RTP was heard in the last 5 s.", rtp.streams)
    yield gauge(
        "rtp_jitter_seconds", "Interarrival jitter as in RFC 3550, of the worst stream.", rtp.jitter_s
    )
    yield gauge("rtp_buffer_seconds", "Audio that waits in the fullest jitter buffer.", rtp.buffer_s)


def _frame_metrics(node: CallNode) -> Iterator[Metric]:
    call_end, counters = node.call_end, node.call_end.data.counters
    transmitter, receiver = call_end.terminal.transmitter, call_end.terminal.receiver
    for direction, counts, idle in (
        ("sent", transmitter.frames_sent, counters.idle_slots_sent),
        ("received", receiver.frames_heard, counters.idle_slots_received),
    ):
        kinds = {kind.name.lower(): int(counts[kind]) for kind in FrameKind}
        yield by("kind", f"frames_{direction}", f"Frames {direction}, by kind.", kinds)
        yield counter(f"idle_slots_{direction}", f"Data frames {direction} with nothing to carry.", idle)
    yield counter("floor_frames", "Speech frames sent that lent bits to data.", transmitter.frames_lent)
    yield gauge("sync_lock_seconds", "How long the latest lock took.", receiver.lock_frames / FRAME_RATE)
    yield gauge("coder_mismatch", "1 while the far end uses the other coder.", bool(receiver.coder_mismatch))


def _data_metrics(node: Node) -> Iterator[Metric]:
    data, counters, rates = node.end.data, node.end.data.counters, node.end.recent_rates()
    user_bytes = {"sent": counters.bytes_sent, "received": counters.bytes_delivered}
    yield by("direction", "data_bytes", "User bytes, each counted once.", user_bytes)
    goodput = {"sent": rates.bytes_sent, "received": rates.bytes_delivered}
    yield by("direction", "goodput_bytes_per_second", "User bytes, over the last 5 s.", goodput, gauge=True)
    yield gauge("data_queue_bytes", "Bytes that wait to be sent or acknowledged.", data.queued_bytes)
    yield gauge("data_wait_seconds", "The age of the oldest of those bytes.", data.wait_s)
    packets = {"sent": counters.packets_sent, "received": counters.packets_received}
    yield by("direction", "packets", "Packets of the data channel.", packets)
    yield counter("retransmissions", "Packets sent again.", counters.retransmissions)
    yield counter("crc_failures", "Packets received damaged.", counters.crc_failures)
    yield gauge("connections", "Open user connections.", len(node.tunnel.connections))
    yield counter("connections_refused", "User connections beyond the limit.", node.tunnel.refused)
    yield counter(
        "connections_expired", "User connections that were never joined or used.", node.tunnel.expired
    )
    yield counter("stream_resets", "Streams that ended incomplete.", counters.resets)
    yield counter("peer_restarts", "Restarts of the far node.", counters.peer_restarts)


def _speech_metrics(node: CallNode) -> Iterator[Metric]:
    call_end, playout, terminal = node.call_end, node.call_end.playout, node.call_end.terminal
    share = min(1, call_end.recent_rates().speech_frames / FRAME_RATE)
    yield gauge("speech_share_ratio", "Share of frames sent as speech, over the last 5 s.", share)
    floors = {"sent": terminal.transmitter.noise_dbov, "received": terminal.receiver.noise_dbov}
    yield by("direction", "noise_floor_dbov", "Background noise level.", floors, gauge=True)
    concealed = {
        "lost": int(terminal.receiver.frames_heard[FrameKind.LOST]),
        "late": playout.speech_frames_missed,
    }
    yield by("cause", "concealed_frames", "Frames that were made up for the listener.", concealed)
    yield gauge("playout_delay_seconds", "Audio that waits to be played.", playout.frames / FRAME_RATE)
    yield counter(
        "playout_cut_frames", "Speech frames dropped to bound the delay.", playout.speech_frames_dropped
    )


def _clock_metrics(pacer: Pacer) -> Iterator[Metric]:
    yield histogram(
        "tick_lateness_seconds",
        "How late ticks ran.",
        LATENESS_BOUNDS_S,
        pacer.lateness_counts,
        pacer.lateness_sum_s,
    )
    yield counter("clock_skipped_seconds", "Line time given up after stalls.", pacer.skipped_ticks * TICK_S)
