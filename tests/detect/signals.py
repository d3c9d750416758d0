"""Sustained signals and awkward backgrounds, made apart from the generators that training uses."""

import numpy as np
from scipy import signal

from testbed.sounds import gain, noise, quiet, shaped_noise, tone
from vadmux.units import SAMPLE_RATE as RATE

SECONDS = 20
TIME = np.arange(SECONDS * RATE) / RATE


def at(dbov, sound):
    return sound / np.sqrt(np.mean(np.square(sound))) * gain(dbov)


def tones(*hertz):
    return sum(tone(SECONDS, each, 1) for each in hertz)


def gliding(hertz):
    return np.cumsum(np.broadcast_to(hertz, TIME.shape)) / RATE


def vowel(hertz, formants=(700, 1220, 2600), vibrato=0.0, glottal_pole=0.0):
    """Pulses through three resonators."""
    cycles = gliding(hertz * (1 + vibrato * np.sin(2 * np.pi * 5.5 * TIME)))
    sound = signal.lfilter([1], [1, -glottal_pole], np.diff(np.floor(cycles), prepend=0))
    for formant in formants:
        radius = np.exp(-np.pi * 90 / RATE)
        sound = signal.lfilter([1], [1, -2 * radius * np.cos(2 * np.pi * formant / RATE), radius**2], sound)
    return sound - sound.mean()


def fsk():
    bits = np.random.default_rng(0).integers(2, size=SECONDS * 1200).repeat(RATE // 1200)
    return np.sin(2 * np.pi * gliding(np.where(bits, 1200, 2200)))


def qam():
    symbols = np.random.default_rng(0).choice([-3, -1, 1, 3], (2, SECONDS * 2400))
    shaped = signal.resample_poly(symbols[0] + 1j * symbols[1], RATE // 2400, 1)
    return (shaped * np.exp(2j * np.pi * 1800 * TIME)).real


def answered(hiss):
    """An answer tone, its gap, then the modem."""
    return np.r_[at(-18, tone(3, 2100, 1)), quiet(0.075), at(-20, hiss)][: len(TIME)]


def band_noise(low, high):
    return shaped_noise(SECONDS, 0, lambda hertz: (hertz > low) & (hertz < high))


SCALE = 220 * 2 ** (np.resize([0, 2, 4, 5, 7, 5, 4, 2], SECONDS).repeat(RATE) / 12)
SIGNALS = {
    "low vowel": lambda: at(-26, vowel(110)),
    "vowel at twice the mains": lambda: at(-26, vowel(120, glottal_pole=0.9)),
    "ee": lambda: at(-26, vowel(150, (300, 2300, 3000), 0.005)),
    "oo": lambda: at(-30, vowel(200, (320, 800, 2400), 0.01, 0.8)),
    "sung note": lambda: at(-20, vowel(440, vibrato=0.03)),
    "sung scale": lambda: at(-24, vowel(SCALE, vibrato=0.02, glottal_pole=0.9)),
    "whistle": lambda: at(-26, np.sin(2 * np.pi * gliding(1500 + 30 * np.sin(30 * TIME)))),
    "dial tone": lambda: at(-20, tones(350, 440)),
    "European dial tone": lambda: at(-26, tones(425)),
    "ring tone": lambda: at(-25, tones(440, 480)),
    "British ring tone": lambda: at(-25, tones(400, 450)),
    "test tone": lambda: at(-32, tones(1004)),
    "DTMF": lambda: at(-16, tones(697, 1633)),
    "fax calling tone": lambda: at(-20, tones(1100)),
    "FSK": lambda: at(-19, fsk()),
    "QAM": lambda: at(-20, qam()),
    "answer tone, then QAM": lambda: answered(qam()),
    "answer tone, then a band of noise": lambda: answered(band_noise(300, 3400)),
    "answer tone, then flat noise": lambda: answered(band_noise(0, 4000)),
}


def room(dbov, seed=0):
    return shaped_noise(SECONDS, dbov, lambda hertz: np.maximum(hertz, 50) ** -0.8, seed)


def hum(hertz, slope):
    return sum(tone(SECONDS, hertz * harmonic, harmonic**-slope) for harmonic in range(1, 12))


BACKGROUNDS = {
    "room with dropouts": lambda: room(-48) * (TIME % 2 > 0.04),
    "hiss with dropouts": lambda: noise(SECONDS, -40) * (TIME % 1.3 > 0.02),
    "hiss with long dropouts": lambda: noise(SECONDS, -50) * (TIME % 3 > 0.2),
    "room with dips": lambda: room(-45) * np.where(TIME % 2 > 0.06, 1, 0.03),
    "rising room": lambda: room(-65) * gain(TIME),
    "fast rising hiss": lambda: noise(SECONDS, -75) * gain(2 * TIME),
    "unmuted room": lambda: room(-47) * (TIME > 3),
    "unmuted hiss": lambda: noise(SECONDS, -35) * (TIME > 5),
    "unmuted fan": lambda: (room(-35) + at(-38, hum(97, 1.5))) * (TIME > 3),
    "loud 50 Hz hum": lambda: at(-26, hum(50, 1)) + noise(SECONDS, -70),
    "60 Hz buzz": lambda: at(-38, hum(60, 0.5)) + room(-60),
    "rectifier hum": lambda: at(-36, hum(100, 1.5)) + room(-65),
    "120 Hz hum": lambda: at(-32, hum(120, 2)) + noise(SECONDS, -70),
    "faint whine": lambda: at(-58, tones(1000)) + room(-62),
    "telephone line noise": lambda: at(-40, band_noise(300, 3400)),
}
