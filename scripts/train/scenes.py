"""Random labelled scenes to train on: few voices, but never the same room, level or noise twice."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
from scipy import fft, ndimage, signal

from scripts.train import noises, signals
from scripts.train.shaping import (
    Rng,
    add_at,
    colour,
    filtered,
    gain,
    gains,
    high_pass,
    log_uniform,
    low_pass,
    pick,
    room,
    samples_in,
    stretched,
    unit_power,
    white,
)
from scripts.train.sources import Phrase, Sources, Voice, with_gaps_filled
from vadmux.detect.trained.levels import HOP_FRAMES
from vadmux.detect.trained.network import MODEM, OUTPUTS, SPEECH, TONAL
from vadmux.media.flags import runs_of
from vadmux.units import FRAME_RATE, FRAME_SAMPLES, SAMPLE_RATE as RATE, Array, Flags

HOPS = 1280
FRAMES = HOPS * HOP_FRAMES
LENGTH = FRAMES * FRAME_SAMPLES
NO, YES, EITHER = range(3)
# Against the power of the speech, which is about 5 dB under the loud level.
_LOUD_BREATH_DB = -25


@dataclass
class Scene:
    """A synthetic recording with its labels.

    `kind` selects the cost of clipping it (see recipes.py). `answers` is NO, YES or EITHER for each frame and
    network output.
    """

    kind: str
    samples: Array
    answers: Array = field(default_factory=lambda: np.zeros((FRAMES, OUTPUTS), np.int8))

    def spoken(self, speech: Flags) -> "Scene":
        self.answers[speech, SPEECH], self.answers[speech, TONAL] = YES, EITHER
        return self


def _voice(rng: Rng, sources: Sources) -> Voice:
    return pick(
        rng, pick(rng, [sources.readers, sources.prompts, sources.actors, sources.words], [70, 9, 13, 8])
    )


def _utterance(rng: Rng, voice: Voice, breathes: bool, by_rule: bool) -> Phrase:
    samples, speech = pick(rng, voice)
    if rng.random() < 0.2 and speech.sum() > 300:  # a word or two
        first = rng.integers(len(speech) - 150) * (rng.random() < 0.5)
        speech = speech[first : first + rng.integers(110, 350)]
        samples = samples[first * FRAME_SAMPLES :][: len(speech) * FRAME_SAMPLES]
        samples = samples * signal.windows.tukey(len(samples), 500 / len(samples))
    if rng.random() < 0.08:
        frames, first = rng.integers(30, 100), np.argmax(speech)
        rise = np.minimum(np.linspace(0, rng.uniform(2, 12), frames * FRAME_SAMPLES), 1)
        onset = noises.fricative(rng, len(rise)) * rise * gain(rng.uniform(-24, -6))
        return Phrase(
            np.r_[onset, samples[first * FRAME_SAMPLES :]], np.r_[np.ones(frames, bool), speech[first:]]
        )
    if breathes and rng.random() < 0.5:
        frames, breath_db = rng.integers(70, 250), rng.uniform(-31, -11)
        swell = signal.windows.tukey(frames * FRAME_SAMPLES, 0.3)
        air = noises.breath(rng, len(swell)) * swell * gain(breath_db)
        if rng.random() < 0.6:
            samples, speech = samples[np.argmax(speech) * FRAME_SAMPLES :], speech[np.argmax(speech) :]
        counts = by_rule and breath_db > _LOUD_BREATH_DB
        return Phrase(np.r_[air, samples], np.r_[np.full(frames, counts), speech])
    return Phrase(samples, speech)


def talker(
    rng: Rng, sources: Sources, first_s: float, mean_pause_s: float, echo: float, by_rule: bool = False
) -> tuple[Array, Flags]:
    """One voice at unit power, at another speed and pitch. `echo` is the chance of a reverberant room.

    Labels made `by_rule` count loud breaths as speech; those made from words do not.
    """
    frames = fft.next_fast_len(int(FRAMES * np.exp(rng.normal(0, 0.11))), real=True)
    track, speech = np.zeros(frames * FRAME_SAMPLES, np.float32), np.zeros(frames, bool)
    voice, breathes, jumps = _voice(rng, sources), rng.random() < 0.35, rng.random() < 0.06
    at, last = int(max(first_s, 0) * FRAME_RATE), frames - FRAME_RATE // 2
    while at < last:
        samples, flags = _utterance(rng, voice, breathes, by_rule)
        skipped = int(rng.integers(len(flags) * 2 // 3)) if first_s < 0 and at == 0 else 0
        flags = flags[skipped:][: last - at]
        level = gain(pick(rng, [0, 0, 18, -14]) if jumps else rng.normal(0, 2))
        add_at(
            track,
            at * FRAME_SAMPLES,
            samples[skipped * FRAME_SAMPLES :][: len(flags) * FRAME_SAMPLES] * level,
        )
        speech[at : at + len(flags)] = flags
        at += len(flags) + int(rng.exponential(mean_pause_s) * FRAME_RATE)
    impulse = room(rng, rng.uniform(0.15, 0.8), rng.uniform(-4, 18)) if rng.random() < echo else None
    response = colour(rng, rng.normal(0, 1.3), 2.5) + high_pass(log_uniform(rng, 20, 200), 2)
    track = filtered(track, response, impulse, LENGTH)
    speech = speech[np.arange(FRAMES) * frames // FRAMES]
    return track / (track.reshape(FRAMES, -1)[speech].std() if speech.any() else 1), speech


def first_word_s(rng: Rng) -> float:
    """When a call's first word comes. Below zero, the call opens in mid-word."""
    return pick(rng, [-1, rng.uniform(0, 2.5), rng.uniform(2, 14)], [1.5, 6.5, 2])


def _as_words(speech: Flags) -> Flags:
    """As a transcript's word times would have it: short gaps are part of the words."""
    return with_gaps_filled(speech, FRAME_RATE // 6)


def quiet_room(rng: Rng) -> Array:
    noise = noises.fan(rng, LENGTH) if rng.random() < 0.25 else noises.steady(rng, LENGTH)
    if rng.random() < 0.15:
        noise = unit_power(noise + noises.hum(rng, LENGTH) * gain(rng.uniform(-10, 20)))
    return noise


def _murmur(rng: Rng, sources: Sources) -> Array:
    """A voice from the next room, or what an echo canceller leaves of the far end: nobody's own speech."""
    voice, _ = talker(rng, sources, rng.uniform(0, 5), log_uniform(rng, 0.3, 4), 0.8)
    return unit_power(filtered(voice, low_pass(log_uniform(rng, 400, 3000), 2)))


def interrupted(rng: Rng, noise: Array) -> Array:
    """Dropouts, an unmuted microphone, a slow rise, or a fan that starts or stops."""
    curve = np.ones(FRAMES, np.float32)
    change = pick(rng, ["dropouts", "unmute", "rise", "step"], [3, 3, 2, 2])
    if change == "dropouts":
        hole, depth = int(log_uniform(rng, 5, 150)), pick(rng, [0, 0, gain(rng.uniform(-60, -15))])
        for at in np.cumsum(rng.uniform(0.5, 1.5, 80) * (log_uniform(rng, 200, 2000) + hole)).astype(int):
            curve[at : at + hole] = depth
    elif change == "unmute":
        for _ in range(rng.integers(1, 4)):
            at = int(rng.integers(FRAMES) * (curve[0] == 0 or rng.random() < 0.3))
            curve[at : at + rng.integers(50, 2500)] = 0
    elif change == "rise":
        db = np.cumsum(stretched(rng.uniform(-1, 3.5, rng.integers(2, 5)), FRAMES)) / FRAME_RATE
        curve = gains(db - np.percentile(db, 80))
    else:
        curve[rng.integers(FRAMES) :] = gain(-rng.uniform(5, 40))
        curve = curve[:: pick(rng, [1, -1, -1])]
    return noise * curve.repeat(FRAME_SAMPLES)


def _telephone(rng: Rng, sound: Array) -> Array:
    return filtered(
        sound,
        high_pass(pick(rng, [log_uniform(rng, 30, 320), 300]), pick(rng, [2, 4, 8, 60]))
        + low_pass(rng.uniform(3300, 3900), 40),
    )


def _wanders_little(noise: Array) -> bool:
    """Whether a noise is mostly steady. Faint speech can be told from such noise, so it should be."""
    levels = 10 * np.log10(
        np.diff(noise, prepend=0).reshape(-1, 4 * HOP_FRAMES * FRAME_SAMPLES).var(axis=1) + 1e-9
    )
    return bool(np.percentile(levels, 60) - np.percentile(levels, 10) < 2)


def in_steady_noise(rng: Rng, sources: Sources) -> Scene:
    sound, speech = talker(rng, sources, first_word_s(rng), log_uniform(rng, 0.7, 4), 0.15, by_rule=True)
    snr_db = pick(rng, [rng.uniform(-3, 25), rng.uniform(15, 55)])
    noise, kind = quiet_room(rng), "hushed" if snr_db > 16 else "steady" if snr_db > 6 else "drowned"
    if rng.random() < 0.3:
        noise = white(rng, LENGTH)
        kind = {"steady": "hiss", "drowned": "loud hiss"}.get(kind, kind)
    if rng.random() < 0.25:
        noise = interrupted(rng, noise)
    return Scene(kind, sound + noise * gain(-snr_db)).spoken(speech)


def in_surroundings(rng: Rng, sources: Sources) -> Scene:
    sound, speech = talker(rng, sources, first_word_s(rng), log_uniform(rng, 0.8, 4), 0.15, by_rule=True)
    snr_db = rng.uniform(1, 35)
    kind = "calm" if snr_db > 22 else "noisy" if snr_db > 10 else "din"
    noise = noises.surroundings(rng, sources, LENGTH)
    if kind == "noisy" and _wanders_little(noise):
        kind = "even"
    return Scene(kind, sound + noise * gain(-snr_db)).spoken(speech)


def on_the_phone(rng: Rng, sources: Sources) -> Scene:
    sound, speech = talker(rng, sources, first_word_s(rng), log_uniform(rng, 1.5, 6), 0.4)
    noise = noises.surroundings(rng, sources, LENGTH) if rng.random() < 0.25 else quiet_room(rng)
    noise_db = -rng.uniform(22, 55)
    sound = sound + noise * gain(noise_db)
    if noise_db < -35 and rng.random() < 0.4:
        sound += _murmur(rng, sources) * gain(noise_db + rng.uniform(-8, 5))
    if rng.random() < 0.15:
        sound += noises.breathing(rng, LENGTH) * gain(rng.uniform(-40, -18))
    if rng.random() < 0.7:
        sound += noises.events(rng, LENGTH, log_uniform(rng, 0.1, 3)) * gain(rng.uniform(-35, -5))
    sound = _telephone(rng, sound)
    if rng.random() < 0.55:  # a noise gate
        power = ndimage.uniform_filter1d(np.square(sound.reshape(FRAMES, -1)).mean(axis=1), 5)
        loud = power > np.percentile(power, 30) * gain(2 * rng.uniform(2, 18))
        hold = int(log_uniform(rng, 10, 600)) | 1
        opening = ndimage.maximum_filter1d(loud | (speech & (power > 0.02)), hold, origin=hold // 2)
        depth = pick(rng, [0, 0, 0, gain(rng.uniform(-40, -15))])
        sound = sound * np.maximum(np.convolve(opening, np.ones(3) / 3, "same"), depth).repeat(FRAME_SAMPLES)
    return Scene("phone", sound).spoken(_as_words(speech))


def in_a_meeting(rng: Rng, sources: Sources) -> Scene:
    sound: Array
    sound, speech, faintest_db = np.zeros(LENGTH, np.float32), np.zeros(FRAMES, bool), 0.0
    for index in range(rng.integers(2, 4)):
        track, flags = talker(
            rng, sources, first_word_s(rng) + rng.uniform(0, 9), log_uniform(rng, 1, 12), 0.5
        )
        level_db = -rng.uniform(0, 20) if index else 0.0
        sound, speech, faintest_db = (
            sound + track * gain(level_db),
            speech | flags,
            min(faintest_db, level_db),
        )
    noise_db = faintest_db - rng.uniform(15, 40)
    sound += quiet_room(rng) * gain(noise_db)
    if rng.random() < 0.45:
        sound += _murmur(rng, sources) * gain(noise_db + rng.uniform(-6, 7))
    if rng.random() < 0.6:
        sound += noises.breathing(rng, LENGTH) * gain(rng.uniform(noise_db + 3, -10))
    for _ in range(2):
        sound += noises.events(rng, LENGTH, log_uniform(rng, 0.1, 3)) * gain(rng.uniform(noise_db + 3, -5))
    return Scene("meeting", filtered(sound, colour(rng, rng.uniform(-3, 0.5), 2))).spoken(_as_words(speech))


def dense_speech(rng: Rng, sources: Sources) -> Scene:
    """As on a broadcast: few pauses, often compressed, among loud noises and sometimes over music."""
    sound, speech = talker(rng, sources, pick(rng, [-1, rng.uniform(0, 1)]), log_uniform(rng, 0.1, 0.7), 0.45)
    if rng.random() < 0.3:
        other, flags = talker(rng, sources, rng.uniform(0, 10), 6, 0.6)
        sound, speech = sound + other * gain(rng.uniform(-10, 0)), speech | flags
    has_music = rng.random() < 0.2
    noise = signals.music(rng, LENGTH) if has_music else noises.surroundings(rng, sources, LENGTH)
    if rng.random() < 0.35:
        noise = unit_power(
            noise + unit_power(noises.events(rng, LENGTH, log_uniform(rng, 3, 25))) * gain(rng.uniform(-6, 6))
        )
    sound = sound + noise * gain(-rng.uniform(3 if has_music else -8, 22))
    motors = np.zeros(FRAMES, bool)
    for _ in range(rng.poisson(1.8)):  # passing noises, as loud as the speech
        length = samples_in(log_uniform(rng, 0.6, 6))
        at, is_motor = int(rng.integers(FRAMES)), rng.random() < 0.35
        din = noises.motor(rng, length) if is_motor else noises.surroundings(rng, sources, 7 * RATE)[:length]
        motors[at : at + length // FRAME_SAMPLES] |= is_motor
        swell = signal.windows.tukey(length, log_uniform(rng, 0.01, 1)) * gain(rng.uniform(-8, 9))
        add_at(sound, at * FRAME_SAMPLES, din * swell)
    if rng.random() < 0.5:
        power = signal.lfilter([0.02], [1, -0.98], np.square(sound.reshape(FRAMES, -1)).mean(axis=1))
        sound = sound * ((power + 0.03) ** -rng.uniform(0.1, 0.35)).repeat(FRAME_SAMPLES)
    scene = Scene("dense", sound).spoken(speech)
    scene.answers[: FRAME_RATE * has_music, TONAL] = EITHER
    scene.answers[motors, TONAL] = EITHER
    return scene


def nobody(rng: Rng, sources: Sources) -> Scene:
    kind = pick(rng, ["room", "hum", "surroundings", "dither", "whine"], [5, 5, 2, 0.5, 0.7])
    noise = noises.surroundings(rng, sources, LENGTH) if kind == "surroundings" else quiet_room(rng)
    if kind == "hum":
        noise = noises.hum(rng, LENGTH) + noise * gain(rng.uniform(-80, -3))
    elif kind == "dither":
        noise = np.round(noise * rng.uniform(0.13, 1))
    elif kind == "whine":
        noise = noise + signals.tone(rng, LENGTH) * gain(rng.uniform(-5, 25))
    scene = Scene("nobody", interrupted(rng, noise) if rng.random() < 0.55 else noise)
    # Only its level tells a faint whine from a tone that matters, and the guard sees to that.
    scene.answers[:, TONAL] = EITHER if kind == "whine" else NO
    return scene


SignalOdds: TypeAlias = Mapping[Callable[[Rng, int], Array], float]
_SIGNAL_ODDS: SignalOdds = {
    signals.tone: 4,
    signals.dtmf_digits: 0.7,
    signals.vowel: 5,
    signals.whistle: 1,
    signals.fsk: 1.3,
    signals.qam: 2.5,
    signals.music: 8,
}


def with_signals(
    rng: Rng,
    sources: Sources,
    noise_db: float = 0,
    odds: SignalOdds = _SIGNAL_ODDS,
) -> Scene:
    sound, speech = talker(rng, sources, rng.uniform(0, 25), 2.5, 0.15)
    scene, at = Scene("signal", sound).spoken(speech), 0
    while (at := at + int(pick(rng, [0, rng.uniform(0, 4) * FRAME_RATE], [1, 2]))) < FRAMES - FRAME_RATE:
        make = pick(rng, list(odds), list(odds.values()))
        frames = min(int(log_uniform(rng, 4 if make is signals.music else 1, 40) * FRAME_RATE), FRAMES - at)
        span = slice(at, at + frames)
        sound.reshape(FRAMES, -1)[span] = make(rng, frames * FRAME_SAMPLES).reshape(frames, -1) * gain(
            rng.uniform(-10, 8)
        )
        # The speech output need only bridge the moment in which the signal is recognised.
        scene.answers[span] = EITHER
        scene.answers[at : at + min(frames, FRAME_RATE // 4), SPEECH] = YES
        scene.answers[at + FRAME_RATE // 10 : at + frames, MODEM if make is signals.qam else TONAL] = YES
        if make in (signals.tone, signals.qam):  # too faint for the guard, these are background
            scene.answers[at + FRAME_RATE : at + frames, SPEECH] = NO
        at += frames
        tail = scene.answers[at : at + FRAME_RATE // (1 if make is signals.music else 10)]
        tail[tail == NO] = EITHER
    sound += quiet_room(rng) * gain(noise_db - rng.uniform(18, 80))
    return scene


def after_a_shout(rng: Rng, sources: Sources) -> Scene:
    sound, speech = talker(rng, sources, rng.uniform(0, 2), log_uniform(rng, 0.5, 2), 0.1)
    levels_db = np.zeros(FRAMES)
    for start in runs_of(with_gaps_filled(speech, FRAME_RATE // 3))[0]:
        levels_db[start:] = pick(rng, [rng.uniform(12, 22), rng.uniform(-18, 0)], [1, 2.5])
    sound = sound * gains(levels_db).repeat(FRAME_SAMPLES) + quiet_room(rng) * gain(-rng.uniform(35, 60))
    return Scene("hushed", sound).spoken(speech)


def plain_noise(rng: Rng, sources: Sources) -> Scene:
    noise = pick(rng, [white, noises.steady, noises.fan])(rng, LENGTH)
    if rng.random() < 0.2:
        noise = np.round(noise * rng.uniform(0.13, 1))
    return Scene("plain", interrupted(rng, noise) if rng.random() < 0.3 else noise)


def pure_signals(rng: Rng, sources: Sources) -> Scene:
    """As a test bench makes them, with digital silence in between."""
    return with_signals(rng, sources, noise_db=-np.inf)


# How often each kind of scene is made: in general, and to drill what the general mix teaches too weakly.
Mix: TypeAlias = dict[Callable[[Rng, Sources], Scene], float]
GENERAL: Mix = {
    in_steady_noise: 14,
    in_surroundings: 28,
    on_the_phone: 10,
    in_a_meeting: 13,
    dense_speech: 15,
    nobody: 9,
    with_signals: 14,
}
DRILLS: Mix = {after_a_shout: 3, plain_noise: 3, pure_signals: 4}


def random_scene(rng: Rng, sources: Sources, mix: Mix) -> Scene:
    scene = pick(rng, list(mix), list(mix.values()))(rng, sources)
    if scene.kind != "phone" and rng.random() < (0.3 if scene.kind in ("signal", "nobody") else 0.1):
        scene.samples = _telephone(rng, scene.samples)
        # Flat noise in the telephone band is what a modem sounds like; again the level must decide.
        if scene.kind not in ("signal", "dense"):
            scene.answers[:, MODEM] = EITHER
    if scene.kind == "phone":
        scene.answers[:, MODEM] = EITHER
    level_dbov = pick(rng, [rng.normal(-26, 5), rng.uniform(-70, -14)])
    samples = np.clip(unit_power(scene.samples) * gain(level_dbov), -1, 1)
    scene.samples = np.round(samples * 32768) / 32768 if level_dbov > -50 or rng.random() < 0.5 else samples
    return scene
