"""G.711 phones that talk through live nodes, and what their listeners hear. Audio here is at 8 kHz."""

import socket
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.signal import correlate

from testbed.phone import Phone
from testbed.processes import play_in_time
from vadmux.media.audio import resample
from vadmux.rtp.formats import CLOCK_RATE, HEADER_BYTES, g711_levels
from vadmux.units import SAMPLE_RATE, Array, Samples

_PACKET_S, _TAIL_S = 0.02, 0.6
_LONGEST_DELAY_S = 1


class Heard(NamedTuple):
    """What came to one phone, placed by its timestamps. The quickest packet is placed where it arrived."""

    samples: Samples
    # How long after its place in `samples` each packet arrived.
    lateness_s: Array


def narrowband(samples: Samples) -> Samples:
    return resample(np.ascontiguousarray(samples), SAMPLE_RATE, CLOCK_RATE)


def talk(phones: Sequence[socket.socket], speech: Sequence[Samples]) -> list[Heard]:
    """Each connected socket sends its 12 kHz speech, pauses and all, as soon as each 20 ms has been spoken.

    Phones do not keep in step. Each one's `Heard` counts its time from when the first phone began.
    """
    packets = [
        (at, datagram, phone)
        for index, (phone, samples) in enumerate(zip(phones, speech, strict=True))
        for at, datagram, _ in Phone(index + 1).say(samples, start_s(index))
    ]
    seconds = len(speech[0]) / SAMPLE_RATE + _TAIL_S
    return [_place(arrivals, seconds) for arrivals in play_in_time(packets, phones, seconds)]


def start_s(phone: int) -> float:
    """When a phone begins to speak."""
    return phone * 0.007 % _PACKET_S


def _place(arrivals: Sequence[tuple[float, bytes]], seconds: float) -> Heard:
    audio = [(at, datagram) for at, datagram in arrivals if datagram[1] & 0x7F == 0]
    stamps = np.array([int.from_bytes(datagram[4:8]) for _, datagram in audio])
    steps = (stamps - stamps[0]) % 2**32
    transit_s = np.array([at for at, _ in audio]) - steps / CLOCK_RATE
    samples, levels = np.zeros(round((seconds + 1) * CLOCK_RATE), np.float32), g711_levels()[0]
    for start, (_, datagram) in zip(steps + round(transit_s.min() * CLOCK_RATE), audio, strict=True):
        if start >= 0:
            payload = np.frombuffer(datagram, np.uint8, offset=HEADER_BYTES)
            samples[start : start + len(payload)] = levels[payload]
    return Heard(samples, transit_s - transit_s.min())


def lags_s(said: Samples, heard: Samples) -> Array:
    """How much later each loud second of `said` is found in `heard`, by its waveform."""
    lags = []
    for start in range(0, len(said) - CLOCK_RATE + 1, CLOCK_RATE):
        piece = said[start : start + CLOCK_RATE]
        if piece.std() > said.std():
            later = heard[start : start + (1 + _LONGEST_DELAY_S) * CLOCK_RATE]
            lags.append(correlate(later, piece, "valid").argmax() / CLOCK_RATE)
    return np.array(lags)
