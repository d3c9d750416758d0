"""The figures of docs/speech.md and docs/storage.md: python -m benchmarks.quality [CORPUS]"""

import sys
from pathlib import Path
from statistics import fmean

import numpy as np

from tests.sounds import dbov
from tests.support import CORPUS
from vadmux import SAMPLE_RATE, Decoder, Encoder, VoiceSettings, compress, read_audio, resample, simulate
from vadmux.lab.quality import WIDEBAND_RATE, g722_round_trip, pesq_score
from vadmux.media.audio import audio_files
from vadmux.units import FRAME_RATE, FRAME_SAMPLES, PAYLOAD_BITS, Samples


def carried(said: Samples, detector: str = "always", bands: int = 2) -> Samples:
    return simulate(said, voice=VoiceSettings(detector, bands=bands)).samples


def through_g722(said: Samples, ber: float = 0.0, seed: int = 0) -> Samples:
    coded = g722_round_trip(resample(said, SAMPLE_RATE, WIDEBAND_RATE), ber, seed)
    return resample(coded, WIDEBAND_RATE, SAMPLE_RATE)[: len(said)]


def with_bits_dropped(said: Samples, dropped: int) -> Samples:
    frames, decoder = len(said) // FRAME_SAMPLES + 2, Decoder()
    padded, modes = np.pad(said, (0, frames * FRAME_SAMPLES - len(said))), np.full((frames, 1), dropped)
    heard = decoder.process(Encoder().process(padded[:, None], modes), modes)
    return heard[decoder.delay_samples :, 0][: len(said)]


def with_the_true_pauses(said: Samples) -> Samples:
    result = simulate(said)
    return np.where(result.speech.repeat(FRAME_SAMPLES), result.samples, said)


def comfort_noise_error_db(said: Samples) -> float:
    result = simulate(said)
    pauses = ~result.speech.repeat(FRAME_SAMPLES)
    return dbov(result.samples[pauses]) - dbov(said[pauses])


def main(corpus: str | Path = CORPUS) -> None:
    def read(folder: str) -> list[Samples]:
        return [read_audio(path) for path in audio_files(Path(corpus, folder))]

    clean, calls = read("clean"), read("calls/room-40db")
    for name, recordings, carry in (
        ("clean, G.722 at 56 kbps", clean, through_g722),
        ("clean, two bands", clean, carried),
        ("clean, two bands, 20 dB quieter", [said / np.float32(10) for said in clean], carried),
        ("clean, five bands", clean, lambda said: carried(said, bands=5)),
        ("clean, 4+3 bits", clean, lambda said: with_bits_dropped(said, 1)),
        ("clean, 3+2 bits", clean, lambda said: with_bits_dropped(said, 2)),
        ("room-40db, always", calls, carried),
        ("room-40db, stepsize", calls, lambda said: carried(said, "stepsize")),
        ("room-40db, stepsize with the true noise in the pauses", calls, with_the_true_pauses),
    ):
        print(f"PESQ {fmean(pesq_score(said, carry(said)) for said in recordings):.2f}  {name}", flush=True)
    for folder in ("room-40db", "room-20db", "white-20db"):
        errors = (f"{comfort_noise_error_db(said):+.1f}" for said in read(f"calls/{folder}"))
        print(f"comfort noise against the true noise, {folder}:", *errors, "dB")
    sizes = np.array([len(compress(said)) for said in calls])
    continuous = np.array([len(said) / SAMPLE_RATE * FRAME_RATE * PAYLOAD_BITS / 8 for said in calls])
    each = ", ".join(f"{saving:.0%}" for saving in 1 - sizes / continuous)
    print(f"compress saves {1 - sizes.sum() / continuous.sum():.0%} on room-40db: {each}")


if __name__ == "__main__":
    main(*sys.argv[1:])
