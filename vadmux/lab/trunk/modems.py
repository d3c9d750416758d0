"""Made-up modem signals, with the tones, rates and timing of real ones but no protocol."""

import numpy as np

from vadmux.units import SAMPLE_RATE, Array, Samples

# -14 dBm0, as a fax sends.
_RMS = 0.1
_ROLL_OFF = 0.25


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
