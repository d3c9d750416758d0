"""Random labelled calls to fit `robust` on: few talkers, but never the same voice, level or noise twice."""

import subprocess
import tempfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from G722 import G722
from scipy import ndimage, signal

from scripts.robust import noises
from scripts.robust.noises import coloured, gain, hiss, log_uniform, unit_power
from vadmux.lab.detection import flags_of, runs_of
from vadmux.media.audio import audio_files, read_audio
from vadmux.media.labels import read_labels
from vadmux.units import FRAME_RATE, FRAME_SAMPLES, SAMPLE_RATE as RATE

FOLDS = 3
# Against the active speech level, which is about 5 dB under the loud level.
LOUD_BREATH_DB = -25
# Debian's asterisk-core-sounds-{en,fr,it,ru}-g722: telephone prompts by four more talkers.
PROMPTS = Path("/usr/share/asterisk/sounds")
FLITE_VOICES = ("kal16", "awb", "rms", "slt")
SENTENCES = (
    "Six fresh fish sat on the shelf.",
    "Fifty five.",
    "Yes.",
    "Hello, who is speaking please?",
    "The picture of the kitchen kept its sharp black edges.",
    "Stop at the first street, then take the fourth exit.",
    "No, I mean we were away all morning.",
    "Perhaps she thought that it was his.",
    "Okay, thanks.",
    "Could you check the back of the packet for the date?",
)


@dataclass
class Sources:
    """One fold of the corpus. Phrases and clips are pairs of samples and speech flags."""

    phrases: list
    prompts: list
    synthetic_phrases: list
    clips: list
    backgrounds: list


def by_rule(clean):
    """The corpus's rule: speech is within 30 dB of the loud level, with gaps under 100 ms filled."""
    without_rumble = signal.sosfilt(signal.butter(2, 80, "high", fs=RATE, output="sos"), clean)
    power = ndimage.uniform_filter1d(np.square(whole_frames(without_rumble)).mean(axis=1), 8)
    speech = power > max(np.percentile(power, 95) / 1000, 4 * np.percentile(power, 5))
    for start, end in zip(*runs_of(~speech), strict=True):
        speech[start:end] = 0 < start < end < len(speech) and end - start < FRAME_RATE // 10
    return speech


def whole_frames(samples):
    return samples[: len(samples) // FRAME_SAMPLES * FRAME_SAMPLES].reshape(-1, FRAME_SAMPLES)


def labelled(path):
    frames = whole_frames(read_audio(path))
    return frames.ravel(), flags_of(read_labels(path.with_suffix(".txt")), len(frames))


def phrases_of(clean):
    """Cut a reading in the middle of its pauses, into pieces of one, two and three phrases."""
    frames, speech = whole_frames(clean), by_rule(clean)
    starts, ends = runs_of(~speech)
    is_pause = (starts > 0) & (ends < len(speech)) & (ends - starts > FRAME_RATE // 8)
    cuts = [0, *(starts + ends)[is_pause] // 2, len(speech)]
    pieces = (slice(*pair) for step in (1, 2, 3) for pair in zip(cuts, cuts[step:], strict=False))
    return [
        (frames[piece].ravel(), speech[piece]) for piece in pieces if frames[piece].std() > clean.std() / 3
    ]


@cache
def _flite(voice, sentence):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "speech.wav")
        subprocess.run(["flite", "-voice", voice, "-t", sentence, "-o", path], check=True)
        clean = read_audio(path)
    return whole_frames(clean).ravel(), by_rule(clean)


@cache
def _prompts():
    paths = [path for path in sorted(PROMPTS.glob("*/[acdq]*-*.g722")) if 6000 < path.stat().st_size < 40_000]
    if not paths:
        raise SystemExit(f"no prompts in {PROMPTS}: install asterisk-core-sounds-{{en,fr,it,ru}}-g722")
    decoded = (np.array(G722(16_000, 64_000).decode(path.read_bytes())) / 32768 for path in paths)
    resampled = (signal.resample_poly(samples, RATE, 16_000) for samples in decoded)
    return [(whole_frames(clean).ravel(), by_rule(clean)) for clean in resampled]


def load_sources(corpus, fold):
    """A fold is one talker, the noise in that talker's calls, and every third clip."""

    def kept(folder):
        return audio_files(corpus / folder)[fold::FOLDS]

    def background(path):
        samples, speech = labelled(path)
        far_from_speech = ~ndimage.maximum_filter1d(speech, FRAME_RATE)
        return whole_frames(samples)[far_from_speech].ravel()[RATE // 10 :]

    return Sources(
        phrases=[phrase for path in kept("clean") for phrase in phrases_of(read_audio(path))],
        prompts=_prompts(),
        synthetic_phrases=[_flite(voice, sentence) for voice in FLITE_VOICES for sentence in SENTENCES],
        clips=[labelled(path) for path in kept("labelled")],
        backgrounds=[
            background(path) for noise in ("bike", "dishes") for path in kept(f"calls/{noise}-15db")
        ],
    )


def _pick(rng, choices):
    return choices[rng.integers(len(choices))]


def _at_another_speed(rng, samples):
    """Moves the pitch and the formants together, as another talker would."""
    return signal.resample_poly(samples, rng.integers(16, 29), 20).astype(np.float32)


def _in_another_voice(rng, samples, speech):
    frames = whole_frames(coloured(rng, _at_another_speed(rng, samples), rng.normal(0, 1.2), 3))
    speech = speech[np.arange(len(frames)) * len(speech) // len(frames)]
    return frames.ravel() / frames[speech].std(), speech


def _talker(rng, sources):
    """An endless run of phrases from one room, at unit power, each with its labels."""
    phrases = (sources.phrases, sources.prompts, sources.synthetic_phrases)[rng.choice(3, p=[0.5, 0.4, 0.1])]
    room_tone_db, breathes, echo_s = rng.uniform(-70, -27), rng.random() < 0.4, rng.uniform(-0.8, 0.8)
    while True:
        phrase, speech = _in_another_voice(rng, *_pick(rng, phrases))
        if echo_s > 0.1:
            tail = rng.normal(size=int(echo_s * RATE)) * np.geomspace(0.015, 2e-5, int(echo_s * RATE))
            phrase = signal.fftconvolve(phrase, np.r_[1, tail])
            phrase = whole_frames(phrase[: len(phrase) - len(tail) // 2]).ravel()
            speech = np.pad(speech, (0, len(phrase) // FRAME_SAMPLES - len(speech))) | by_rule(phrase)
        if rng.random() < 0.25:
            frames, first = rng.integers(30, 110), np.argmax(speech)
            rise = np.minimum(np.linspace(0, rng.uniform(2, 12), frames * FRAME_SAMPLES), 1)
            onset = noises.fricative(rng, len(rise)) * rise * gain(rng.uniform(-24, -6))
            phrase = np.r_[onset, phrase[first * FRAME_SAMPLES :]]
            speech = np.r_[np.ones(frames, bool), speech[first:]]
        elif breathes and rng.random() < 0.5:
            frames, breath_db = rng.integers(70, 220), rng.uniform(-36, -16)
            swell = signal.windows.tukey(frames * FRAME_SAMPLES, 0.3)
            phrase = np.r_[noises.breath(rng, len(swell)) * swell * gain(breath_db), phrase]
            speech = np.r_[np.full(frames, breath_db > LOUD_BREATH_DB), speech]
        yield (
            whole_frames(phrase + hiss(rng, len(phrase), rng.uniform(-6, 0), 3) * gain(room_tone_db)),
            speech,
        )


def _speech(rng, sources, seconds, mean_pause_s):
    frames = int(seconds * FRAME_RATE)
    track, speech = np.zeros((frames, FRAME_SAMPLES)), np.zeros(frames, bool)
    has_level_jumps = rng.random() < 0.15
    at = int(rng.uniform(0, 1.5 if rng.random() < 0.8 else 8) * FRAME_RATE)
    opens_mid_word = rng.random() < 0.2
    for phrase, flags in _talker(rng, sources):
        skipped = 0
        if opens_mid_word:
            at, skipped, opens_mid_word = 0, rng.choice(np.flatnonzero(flags)), False
        if at >= frames:
            break
        length = min(len(flags) - skipped, frames - at)
        level_db = rng.choice([0, 0, 20, -12]) if has_level_jumps else rng.normal(0, 2)
        track[at : at + length] = phrase[skipped:][:length] * gain(level_db)
        speech[at : at + length] = flags[skipped:][:length]
        at += length + int(rng.exponential(mean_pause_s) * FRAME_RATE)
    return track.ravel(), speech


def _recorded(rng, sources, length):
    recording = _at_another_speed(rng, _pick(rng, sources.backgrounds))
    looped = np.resize(np.roll(recording, rng.integers(len(recording))), length)
    return unit_power(coloured(rng, looped, rng.normal(0, 1), 2))


def _background(rng, sources, length):
    """Noise at unit power, and whether it is steady."""
    if rng.random() < 0.2:
        return _recorded(rng, sources, length), False
    noise = noises.steady(rng, length)
    if rng.random() < 0.25:
        return unit_power(noises.drifting(rng, noise)), False
    return noise, True


def _found_speech(rng, sources):
    clip, speech = _pick(rng, sources.clips)
    skipped = rng.integers(len(speech) // 2) * (rng.random() < 0.3)
    sound, speech = _in_another_voice(rng, clip[skipped * FRAME_SAMPLES :], speech[skipped:])
    noise, _ = _background(rng, sources, len(sound))
    return sound + noise * gain(-rng.uniform(8, 50)), speech, "found"


def _made_call(rng, sources):
    sound, speech = _speech(rng, sources, log_uniform(rng, 8, 30), log_uniform(rng, 0.5, 4))
    snr_db = rng.uniform(-3, 25) if rng.random() < 0.75 else rng.uniform(25, 55)
    noise, is_steady = _background(rng, sources, len(sound))
    if rng.random() < 0.12:  # a fan starts or stops
        noise[rng.integers(len(noise)) :] *= gain(-rng.uniform(5, 30))
        noise = noise[:: rng.choice([1, -1])]
    scene = "unsteady" if not is_steady else "hushed" if snr_db > 28 else "quiet" if snr_db > 14 else "steady"
    return sound + noise * gain(-snr_db), speech, scene


def _call_in_real_noise(rng, sources):
    sound, speech = _speech(rng, sources, log_uniform(rng, 15, 30), log_uniform(rng, 1, 4))
    return sound + _recorded(rng, sources, len(sound)) * gain(-rng.uniform(8, 22)), speech, "recorded"


def _call_in_a_din(rng, sources):
    sound, speech = _speech(rng, sources, log_uniform(rng, 5, 15), 0.4)
    noise = noises.drifting(rng, _background(rng, sources, len(sound))[0]) * gain(rng.uniform(-30, 0))
    for _ in range(rng.integers(1, 3)):
        noise = noise + unit_power(noises.events(rng, len(sound), log_uniform(rng, 1, 15)))
    return sound + unit_power(noise) * gain(-rng.uniform(-4, 18)), speech, "din"


def random_call(rng, sources):
    """Samples, a speech flag for each frame, and the kind of scene."""
    kinds = [_found_speech, _made_call, _call_in_real_noise, _call_in_a_din]
    sound, speech, scene = rng.choice(kinds, p=[0.24, 0.48, 0.16, 0.12])(rng, sources)
    if rng.random() < 0.25:
        sound = sound + noises.events(rng, len(sound), log_uniform(rng, 0.2, 4)) * gain(rng.uniform(-22, 0))
        scene = "unsteady" if scene in ("hushed", "quiet", "steady") else scene
    if rng.random() < 0.15:
        telephone = signal.ellip(6, 1, 70, (rng.uniform(60, 300), 3600), "band", fs=RATE, output="sos")
        sound = signal.sosfilt(telephone, sound)
    level_dbov = rng.normal(-26, 3) if rng.random() < 0.65 else rng.uniform(-50, -14)
    return (sound * gain(level_dbov)).astype(np.float32), speech, scene
