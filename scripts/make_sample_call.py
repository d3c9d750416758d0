"""Make the sample call with flite: one side of a synthetic conversation, and its labels.

Labels are by rule from the speech before noise is added: 10 ms windows within 30 dB of the phrase's
loud level, with gaps under 100 ms filled. Run: python scripts/make_sample_call.py
"""

import subprocess
import tempfile
from pathlib import Path

import av
import numpy as np

from vadmux.media.audio import read_audio
from vadmux.media.flags import runs_of
from vadmux.media.labels import format_labels
from vadmux.media.sample import SAMPLE_CALL, SAMPLE_LABELS
from vadmux.media.wav import to_pcm
from vadmux.units import SAMPLE_RATE, Array, Flags, Samples

SPEECH_DBOV = -26
NOISE_DBOV = -66
WINDOW = SAMPLE_RATE // 100
# The pause before the phrase in seconds, the flite voice, the phrase.
SCRIPT = [
    (0.8, "slt", "Hello, this is the harbour office."),
    (1.6, "slt", "Yes, I can hear you clearly."),
    (1.3, "slt", "The ferry leaves at six fifteen."),
    (2.0, "slt", "Let me pass you to the pilot."),
    (1.5, "rms", "Good morning."),
    (1.2, "rms", "Fog should lift before noon."),
    (2.2, "rms", "We are sending the charts now."),
    (1.4, "awb", "They travel in the pauses."),
    (1.8, "awb", "Thanks very much, and safe journey."),
]


def speak(voice: str, text: str) -> Samples:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "phrase.wav"
        subprocess.run(["flite", "-voice", voice, "-t", text, "-o", path], check=True)
        return read_audio(path)


def active_windows(phrase: Samples) -> Flags:
    power = np.mean(phrase.reshape(-1, WINDOW) ** 2, axis=1)
    active = power > np.percentile(power, 95) / 1000
    for start, end in zip(*runs_of(~active), strict=True):
        if start > 0 and end < len(active) and end - start < 10:
            active[start:end] = True
    return active


def room_noise(count: int) -> Array:
    """Falls 5 dB an octave above 100 Hz."""
    spectrum = np.fft.rfft(np.random.default_rng(1).standard_normal(count))
    spectrum *= np.maximum(np.fft.rfftfreq(count, 1 / SAMPLE_RATE), 100) ** (-5 / 6.02)
    noise = np.fft.irfft(spectrum, count)
    return noise / noise.std() * 10 ** (NOISE_DBOV / 20)


def write_flac(path: Path, samples: Samples) -> None:
    with av.open(str(path), "w", container_options={"fflags": "+bitexact"}) as file:
        file.metadata["comment"] = "Synthetic speech, made with flite"
        stream = file.add_stream("flac", SAMPLE_RATE, {"compression_level": "8"}, layout="mono")
        frame = av.AudioFrame.from_ndarray(np.frombuffer(to_pcm(samples), "<i2")[None], "s16", "mono")
        frame.sample_rate = SAMPLE_RATE
        file.mux(stream.encode(frame) + stream.encode(None))


def main() -> None:
    parts: list[Array] = []
    spans: list[tuple[float, float]] = []
    for pause_s, voice, text in SCRIPT:
        parts.append(np.zeros(round(pause_s * 100 - 30) * WINDOW))  # flite pads each phrase by about 0.3 s
        phrase = speak(voice, text)
        phrase = phrase[: len(phrase) // WINDOW * WINDOW]
        active = active_windows(phrase)
        level = np.sqrt(np.mean(phrase.reshape(-1, WINDOW)[active] ** 2))
        offset_s = sum(map(len, parts)) / SAMPLE_RATE
        spans += [
            (offset_s + start / 100, offset_s + end / 100)
            for start, end in zip(*runs_of(active), strict=True)
        ]
        parts.append(phrase / level * 10 ** (SPEECH_DBOV / 20))
    call = np.concatenate(parts)
    call = np.pad(call, (0, 2 * SAMPLE_RATE - len(call) % SAMPLE_RATE))
    write_flac(SAMPLE_CALL, call + room_noise(len(call)))
    SAMPLE_LABELS.write_text(format_labels(spans))


if __name__ == "__main__":
    main()
