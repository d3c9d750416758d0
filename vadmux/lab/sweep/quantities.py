"""What each setting and figure is called in a report, and its unit."""

# How an infinite interval is written. Programs read this text in results.csv, so it must stay.
UNBOUNDED = "no bound"

_SHARES = {
    "activity": "activity of a talker",
    "activity_gated": "activity after the gate",
    "activity_spoken": "true activity",
    "admit_freezeout": "freeze-out admitted",
    "blocking": "calls refused",
    "blocking_by_admission": "calls refused for freeze-out",
    "blocking_theory": "calls refused, by Erlang B",
    "clipped": "speech clipped",
    "data_efficiency": "efficiency of the data slots",
    "end_clipped": "speech clipped at its end",
    "floor_share": "speech frames with bits stolen",
    "frame_error": "frames misjudged",
    "freezeout": "freeze-out",
    "freezeout_theory": "freeze-out, binomial estimate",
    "front_end_clipped": "speech clipped at its start",
    "loss": "chance that a datagram is lost",
    "lost_datagram_share": "datagrams lost and not recovered",
    "max_freezeout": "freeze-out limit",
    "max_speech_lost": "limit on speech lost",
    "measured_activity": "activity as sent",
    "mended_datagram_share": "datagrams recovered",
    "mid_speech_clipped": "speech clipped in its middle",
    "parity_datagram_share": "parity datagrams, against the others",
    "modem_full_rate_share": "voice-band data's time at the full rate",
    "modem_share": "channels with voice-band data",
    "parity_share": "line given to parity",
    "reclaimed": "silence reclaimed",
    "reordered_datagram_share": "datagrams reordered",
    "signalling_share": "payload for signalling",
    "speech_lost": "speech lost",
    "speech_share": "frames sent as speech",
    "waited_share": "talkspurts that waited",
}
_LABELS = {
    "allowed_kbps": "rate that the sender allowed itself (kbit/s)",
    "allowed_last_kbps": "rate allowed at the end (kbit/s)",
    "allowed_least_kbps": "least rate allowed (kbit/s)",
    "free_kbps": "line left free (kbit/s)",
    "line_data_kbps": "line given to data (kbit/s)",
    "line_kbps": "rate of the line (kbit/s)",
    "line_overhead_kbps": "line given to overhead (kbit/s)",
    "line_speech_kbps": "line given to speech (kbit/s)",
    "queue_max_ms": "longest queue of the circuit (ms)",
    "return_kbps": "rate of the way back (kbit/s)",
    "talker_mean_kbps": "rate of a talker while speaking (kbit/s)",
    "wire_kbps": "rate on the wire (kbit/s)",
    "bands": "sub-bands",
    "bearers": "bearers of 56 kbps",
    "burst_ms": "mean length of a burst (ms)",
    "data_bytes": "data (bytes)",
    "data_kbps": "data offered (kbit/s)",
    "duplex": "talkers at both ends",
    "echo_cancel": "echo cancelling",
    "far_speech": "far end talks",
    "fec": "error correction",
    "keyed": "shared key",
    "lookahead_ms": "look-ahead (ms)",
    "reorder_ms": "reordering (ms)",
    "score": "quality scored",
    "talkspurt_s": "mean talkspurt (s)",
    "ber": "bit error rate (errors per bit)",
    "bits_per_sample": "speech rate (bits per sample)",
    "burst_rate": "error bursts (per s)",
    "call_goodput_bps": "goodput during the call (bit/s)",
    "echo_channels": "channels with echo",
    "call_s": "mean length of a call (s)",
    "carried_erlangs": "load carried (erlangs)",
    "erlangs": "load offered (erlangs)",
    "mean_calls": "mean calls under way in the run",
    "most_calls": "most calls admitted at once",
    "gain": "gain (talkers per bearer)",
    "goodput_bps": "goodput until delivery (bit/s)",
    "max_wait_ms": "longest wait allowed (ms)",
    "measured_ber": "bit error rate, as measured",
    "pesq": "wideband PESQ (MOS-LQO)",
    "pesq_speech": "wideband PESQ, without comfort noise",
    "equipment_impairment": "equipment impairment Ie,eff (0 to 95)",
    "r_factor": "E-model rating R (0 to 93.2)",
    "mos": "E-model MOS (1 to 4.4)",
    **{f"data_latency_p{n}_ms": f"data latency, {n}th percentile (ms)" for n in (50, 95, 99)},
    **{f"data_round_trip_p{n}_ms": f"message's round trip, {n}th percentile (ms)" for n in (50, 95, 99)},
    "retransmissions": "retransmissions (packets)",
    "seconds": "length of the run (s)",
    "slip_rate": "slips (per s)",
    "snr": "signal-to-noise ratio (dB)",
    "stoi": "STOI (0 to 1)",
    "wait_max_ms": "longest wait (ms)",
    "wait_mean_ms": "mean wait of a talkspurt (ms)",
    "wait_p95_ms": "95th percentile of the waits (ms)",
}
_UNITS = {
    "ms": "ms",
    "s": "s",
    "seconds": "s",
    "kbps": "kbit/s",
    "bytes": "bytes",
    "db": "dB",
    "dbov": "dBov",
}


def axis_label(name: str) -> tuple[str, float]:
    """The label, and what values must be multiplied by to fit it."""
    if name.startswith("far_") and name != "far_speech":
        label, scale = axis_label(name.removeprefix("far_"))
        return f"far end: {label}", scale
    if name in _SHARES:
        return f"{_SHARES[name]} (%)", 100
    *words, last = name.removeprefix("set.").split("_")
    if words and last in _UNITS and not name.startswith("clips_over"):
        return _LABELS.get(name, f"{' '.join(words)} ({_UNITS[last]})"), 1
    return _LABELS.get(name, " ".join([*words, last])), 1
