"""The metrics of how calls sound, and why. They are the same for a call and for every trunk format."""

import math
from collections.abc import Iterator

from prometheus_client.core import Metric

from vadmux.console.families import by, gauge
from vadmux.node.quality import RECENT_S, Quality


def quality_metrics(quality: Quality) -> Iterator[Metric]:
    recently = f", over the last {RECENT_S} s."
    speech_bps = quality.speech_kbps and 1000 * quality.speech_kbps
    for name, text, value in (
        ("quality_mos", "The estimated mean opinion score", quality.mos),
        ("quality_bit_error_ratio", "Bits that arrived wrong, before any FEC", quality.bit_error_rate),
        ("quality_speech_bits_per_second", "A talker's rate while speaking", speech_bps),
        ("quality_delay_seconds", "The one-way delay of speech", quality.delay_s),
    ):
        yield gauge(name, text + recently, math.nan if value is None else value)
    losses = {
        "line": max(quality.concealed - quality.skipped, 0),
        "cpu": quality.skipped,
        "freezeout": quality.freezeout,
        "rtp": quality.rtp_loss,
    }
    yield by("cause", "quality_lost_speech_ratio", "Speech concealed or lost" + recently, losses, gauge=True)
    round_trip_s = math.nan if quality.round_trip_s is None else quality.round_trip_s
    yield gauge("round_trip_seconds", "The line's round trip, with SIP or in trunk format 3.", round_trip_s)
