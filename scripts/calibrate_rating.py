"""Measures the constants of vadmux/rating.py on a folder of speech.

    python -m scripts.calibrate_rating FOLDER references   # first: the PESQ of G.711 and G.729A
    python -m scripts.calibrate_rating FOLDER trunks       # then: Ie by rate, Bpl, and the estimate's error

G.729A comes from libbcg729, which Debian packages as libbcg729-0.
"""

import ctypes
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from vadmux import TrunkRun, load_recordings, resample, run_trunk
from vadmux.lab.quality import NARROWBAND_RATE, pesq_score, with_true_background
from vadmux.lab.trunk.quality import SEGMENT_SECONDS
from vadmux.lab.trunk.traffic import GatedTraffic
from vadmux.rating import CodecFactors, codec_factors, estimate_impairment
from vadmux.traffic.recording import Recording
from vadmux.trunk.gating import WARM_UP_S
from vadmux.units import FRAME_RATE, SAMPLE_RATE, Samples

TALKERS, SECONDS = 16, 20
LINES_KBPS = {"opus": (48, 58, 68, 80, 96, 120, 240), "adpcm": (170, 200, 230, 270, 330, 900)}
LOSSES = (0.02, 0.08)
_G729_FRAME, _G729_DELAY = 80, 40


def g711(samples: Samples) -> Samples:
    """Through mu-law's curve, in eight bits."""
    codes = np.rint(127 * np.log1p(255 * np.abs(samples)) / np.log(256))
    return np.sign(samples) * np.expm1(codes / 127 * np.log(256)) / 255


def g729a(samples: Samples) -> Samples:
    library = ctypes.CDLL("libbcg729.so.0")
    library.initBcg729EncoderChannel.restype = library.initBcg729DecoderChannel.restype = ctypes.c_void_p
    encoder = ctypes.c_void_p(library.initBcg729EncoderChannel(0))
    decoder = ctypes.c_void_p(library.initBcg729DecoderChannel())
    padded = np.pad(samples, (0, _G729_FRAME + -len(samples) % _G729_FRAME))
    frames = np.clip(padded * 32768, -32768, 32767).astype(np.int16).reshape(-1, _G729_FRAME)
    bits, length = ctypes.create_string_buffer(10), ctypes.c_uint8()
    for frame in frames:
        address = ctypes.c_void_p(frame.ctypes.data)
        library.bcg729Encoder(encoder, address, bits, ctypes.byref(length))
        library.bcg729Decoder(decoder, bits, length, 0, 0, 0, address)
    return (frames.ravel()[_G729_DELAY:][: len(samples)] / 32768).astype(np.float32)


def references(recordings: Sequence[Recording]) -> None:
    """Score each reference codec on the trunks' own talkers, with the same pauses put back."""
    traffic = GatedTraffic(TrunkRun(TALKERS, TALKERS), recordings, TALKERS)
    traffic.speak(WARM_UP_S * FRAME_RATE)
    segments = [traffic.speak(SEGMENT_SECONDS * FRAME_RATE) for _ in range(SECONDS // SEGMENT_SECONDS)]
    for codec in g711, g729a:
        scores = []
        for segment in segments:
            for said, speech, gated in zip(*(np.ascontiguousarray(each.T) for each in segment), strict=True):
                if speech.mean() >= 0.1:
                    coded = codec(resample(said, SAMPLE_RATE, NARROWBAND_RATE)).astype(np.float32)
                    heard = resample(coded, NARROWBAND_RATE, SAMPLE_RATE)
                    heard = with_true_background(said, heard, speech, gated)
                    scores.append(pesq_score(said, heard, speech, narrowband=True))
        print(f"{codec.__name__}: PESQ {np.mean(scores):.2f}", flush=True)


def trunks(recordings: Sequence[Recording]) -> None:
    """Print each run's impairment, beside what the present constants estimate."""
    runs: list[dict[str, Any]] = [{"bearers": bearers} for bearers in (9, 8, 7)]
    for codec, rates in LINES_KBPS.items():
        runs += [{"codec": codec, "line_kbps": kbps, "period_ms": 40} for kbps in rates]
        runs += [runs[-2] | {"loss": loss} for loss in LOSSES]
    for settings in runs:
        run = TrunkRun(TALKERS, seconds=SECONDS, scored_talkers=TALKERS, **settings)
        figures: dict[str, Any] = run_trunk(run, recordings, trace=False).figures
        kbps, loss = figures["bits_per_sample"] * SAMPLE_RATE / 1000, figures["lost_datagram_share"]
        factors = codec_factors(settings.get("codec", "adpcm"), kbps)
        assert isinstance(factors, CodecFactors)
        print(
            f"{settings}: {kbps:.1f} kbps, {loss:.2%} lost, {figures['freezeout']:.2%} frozen out, "
            f"Ie,eff {figures['equipment_impairment']:.1f}, "
            f"estimated {estimate_impairment(factors, loss, figures['freezeout']):.1f}",
            flush=True,
        )


if __name__ == "__main__":
    folder, step = sys.argv[1:]
    {"references": references, "trunks": trunks}[step](load_recordings(folder))
