"""Synthetic voice-band data: the tones, rates and timing of a real fax, but no protocol."""

from typing import NamedTuple

import numpy as np

from vadmux.trunk.plan import TrunkSizes
from vadmux.units import SAMPLE_RATE, Array, Samples

# -14 dBm0, as a fax sends.
_RMS = 0.1
_ROLL_OFF = 0.25


class Mix(NamedTuple):
    """How a trunk's channels divide between speech and voice-band data.

    The `speakers` come first, and then the `modems`. The modems that are `admitted` keep their bearers, and
    leave `room` for so many others at once.
    """

    speakers: int
    modems: int
    admitted: int
    room: int

    @classmethod
    def of(cls, plan: TrunkSizes, modem_share: float) -> "Mix":
        """At least one channel is left for speech."""
        modems = min(int(modem_share * plan.talkers + 0.5), plan.talkers - 1)
        admitted = min(modems, plan.most_vbd)
        return cls(plan.talkers - modems, modems, admitted, plan.room_beside(admitted))

    @property
    def has_room(self) -> bool:
        """Whether everyone fits at once."""
        return self.speakers + self.modems - self.admitted <= self.room


def _time(seconds: float) -> Array:
    return np.arange(round(seconds * SAMPLE_RATE)) / SAMPLE_RATE


def fsk(seconds: float, hertz: tuple[float, float], baud: float, random: np.random.Generator) -> Array:
    """Random bits on two tones, with no jump of phase."""
    bits = random.integers(2, size=int(seconds * baud) + 1)[(_time(seconds) * baud).astype(int)]
    return _RMS * 2**0.5 * np.sin(2 * np.pi / SAMPLE_RATE * np.cumsum(np.take(hertz, bits)))


def qam(seconds: float, carrier_hz: float, baud: int, random: np.random.Generator) -> Array:
    """Random points of 64, in root-raised-cosine pulses. `baud` must divide the sample rate."""
    time, step = _time(seconds), SAMPLE_RATE // baud
    points = np.zeros(len(time), complex)
    points[::step] = (random.integers(8, size=(len(points[::step]), 2)) - 3.5) @ [1, 1j]
    past_edge = (np.abs(np.fft.fftfreq(len(time), 1 / step)) - (1 - _ROLL_OFF) / 2) / _ROLL_OFF
    pulses = np.fft.ifft(np.fft.fft(points) * np.cos(np.pi / 2 * past_edge.clip(0, 1)))
    signal = (pulses * np.exp(2j * np.pi * carrier_hz * time)).real
    return signal * (_RMS / signal.std())


def fax_page(random: np.random.Generator) -> Samples:
    """What a fax sends for a page: V.21 commands and V.17, and its waits for the answers. It lasts 30 s."""
    v21, turn, wait = (1650, 1850), 0 * _time(0.075), 0 * _time(1.5)
    before = fsk(2, v21, 300, random), turn, qam(2.9, 1800, 2400, random), wait
    after = turn, fsk(1.2, v21, 300, random), wait
    return np.concatenate((*before, qam(20.75, 1800, 2400, random), *after), dtype=np.float32)


class Faxes:
    """Fax machines that send page after page, each starting at a random point of the page."""

    def __init__(self, count: int, random: np.random.Generator) -> None:
        self._page = fax_page(random)
        self._positions = random.integers(len(self._page), size=count)

    def send(self, count: int) -> Samples:
        """The next samples, as [sample, fax]."""
        samples = self._page.take(self._positions + np.arange(count)[:, None], mode="wrap")
        self._positions = (self._positions + count) % len(self._page)
        return samples
