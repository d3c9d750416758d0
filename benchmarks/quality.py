"""The figures of speech in docs/measurements.md: python -m benchmarks.quality [CORPUS]"""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

import av
import numpy as np

from testbed.places import CORPUS, need_folder
from testbed.references import through_g722, with_the_true_pauses
from testbed.sounds import dbov
from vadmux import SAMPLE_RATE, Decoder, Encoder, VoiceSettings, compress, read_audio, resample, simulate
from vadmux.lab.quality import WIDEBAND_RATE, pesq_score
from vadmux.media.audio import audio_files
from vadmux.trunk.plan import RATE_MODE_BITS
from vadmux.units import FRAME_RATE, FRAME_SAMPLES, PAYLOAD_BITS, Samples

_OPUS_DELAY_SAMPLES = 77
_CALLS = ("calls/room-40db", "calls/room-20db", "calls/white-20db")


def carried(said: Samples, detector: str = "always", bands: int = 2) -> Samples:
    return simulate(said, voice=VoiceSettings(detector, bands=bands)).samples


def through_opus(said: Samples, kbps: int) -> Samples:
    """Aligned with the input. Tuned for speech, in 20 ms packets."""
    encoder: Any = av.CodecContext.create("libopus", "w")
    decoder: Any = av.CodecContext.create("libopus", "r")
    encoder.sample_rate, encoder.layout, encoder.format, encoder.bit_rate = (
        WIDEBAND_RATE,
        "mono",
        "flt",
        1000 * kbps,
    )
    encoder.options = {"application": "voip"}
    decoder.layout = "mono"
    wide = np.pad(resample(said, SAMPLE_RATE, WIDEBAND_RATE), (0, WIDEBAND_RATE // 10))
    frame = av.AudioFrame.from_ndarray(wide[None], "flt", "mono")
    frame.sample_rate = WIDEBAND_RATE
    packets = [bytes(packet) for packet in encoder.encode(frame) + encoder.encode(None)]
    pcm = np.concatenate(
        [each.to_ndarray()[0] for packet in packets for each in decoder.decode(av.Packet(packet))]
    )
    return resample(pcm / np.float32(32768), 48_000, SAMPLE_RATE)[_OPUS_DELAY_SAMPLES:][: len(said)]


def in_mode(said: Samples, mode: int) -> Samples:
    frames, decoder = len(said) // FRAME_SAMPLES + 2, Decoder()
    padded, modes = np.pad(said, (0, frames * FRAME_SAMPLES - len(said))), np.full((frames, 1), mode)
    heard = decoder.process(Encoder().process(padded[:, None], modes), modes)
    return heard[decoder.delay_samples :, 0][: len(said)]


def comfort_noise_error_db(said: Samples) -> float:
    result = simulate(said)
    pauses = ~result.speech.repeat(FRAME_SAMPLES)
    return dbov(result.samples[pauses]) - dbov(said[pauses])


def main(corpus: str | Path = CORPUS) -> None:
    folders = {name: need_folder(Path(corpus, name)) for name in ("clean", "talkers", *_CALLS)}

    def read(folder: str) -> list[Samples]:
        return [read_audio(path) for path in audio_files(folders[folder])]

    clean, calls = read("clean"), read("calls/room-40db")
    for name, recordings, carry in (
        ("clean, G.722 at 56 kbps", clean, through_g722),
        ("clean, two bands", clean, carried),
        ("clean, two bands, 20 dB quieter", [said / np.float32(10) for said in clean], carried),
        ("clean, five bands", clean, lambda said: carried(said, bands=5)),
        ("room-40db, always", calls, carried),
        ("room-40db, stepsize", calls, lambda said: carried(said, "stepsize")),
        ("room-40db, stepsize with the true noise in the pauses", calls, with_the_true_pauses),
    ):
        print(f"PESQ {fmean(pesq_score(said, carry(said)) for said in recordings):.2f}  {name}", flush=True)
    talkers = read("talkers")
    coders: dict[str, Callable[[Samples], Samples]] = {"G.722 at 56 kbps": through_g722}
    coders |= {f"Opus at {kbps} kbps": partial(through_opus, kbps=kbps) for kbps in (12, 16, 24)}
    for rate_mode, (low, high) in enumerate(RATE_MODE_BITS[:-1]):
        coders[f"{low}+{high} bits"] = partial(in_mode, mode=-rate_mode)
    for name, coder in coders.items():
        print(
            f"PESQ {fmean(pesq_score(said, coder(said)) for said in talkers):.2f}  talkers, {name}",
            flush=True,
        )
    for folder in _CALLS:
        errors = (f"{comfort_noise_error_db(said):+.1f}" for said in read(folder))
        print(f"comfort noise against the true noise, {folder}:", *errors, "dB")
    sizes = np.array([len(compress(said)) for said in calls])
    continuous = np.array([len(said) / SAMPLE_RATE * FRAME_RATE * PAYLOAD_BITS / 8 for said in calls])
    each = ", ".join(f"{saving:.0%}" for saving in 1 - sizes / continuous)
    print(f"compress saves {1 - sizes.sum() / continuous.sum():.0%} on room-40db: {each}")


if __name__ == "__main__":
    main(*sys.argv[1:])
