"""Speech quality scores, and G.722 as the peer to hold them against."""

import warnings

import numpy as np

from vadmux.errors import VadmuxError, import_extra
from vadmux.media.audio import resample
from vadmux.units import SAMPLE_RATE, Samples

WIDEBAND_RATE = 16_000
# The PESQ library keeps at most 50 utterances in fixed arrays, and overruns them on long recordings.
PIECE_SECONDS = 20
_G722_DELAY = 22


def pesq_score(reference: Samples, heard: Samples) -> float:
    """Wideband PESQ of aligned 12 kHz signals. Long ones are scored in equal pieces, and averaged."""
    pesq = import_extra("pesq", "lab")
    pieces = -(-len(reference) // (PIECE_SECONDS * SAMPLE_RATE)) or 1
    scores = []
    for pair in zip(np.array_split(reference, pieces), np.array_split(heard, pieces), strict=True):
        if not pair[0].any():
            continue
        if not pair[1].any():
            scores.append(1.0)
            continue
        try:
            scores.append(
                pesq.pesq(WIDEBAND_RATE, *(resample(s, SAMPLE_RATE, WIDEBAND_RATE) for s in pair), "wb")
            )
        except pesq.PesqError:  # too short, or no utterance in it
            continue
    if not scores:
        raise VadmuxError("the audio holds too little speech for a PESQ score")
    return float(np.mean(scores))


def stoi_score(reference: Samples, heard: Samples) -> float:
    """Short-time objective intelligibility of aligned 12 kHz signals, from 0 to 1."""
    stoi = import_extra("pystoi", "lab").stoi
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Not enough STFT frames")
        try:
            return float(stoi(reference, heard, SAMPLE_RATE))
        except (RuntimeWarning, ValueError) as error:
            raise VadmuxError("the audio holds too little speech for a STOI score") from error


def g722_round_trip(samples: Samples, ber: float = 0.0, seed: int = 0) -> Samples:
    """16 kHz samples through G.722 at 56 kbps, with random errors in its seven bits a code. Aligned."""
    g722 = import_extra("G722", "peers").G722
    pcm = np.clip(np.rint(np.pad(samples, (0, _G722_DELAY + len(samples) % 2)) * 32768), -32768, 32767)
    codes = np.frombuffer(g722(WIDEBAND_RATE, 56_000).encode(pcm.astype(np.int16)), np.uint8)
    errors = np.random.default_rng(seed).random((len(codes), 7)) < ber
    damaged = codes ^ np.packbits(errors, axis=1, bitorder="little")[:, 0]
    decoded = np.asarray(g722(WIDEBAND_RATE, 56_000).decode(damaged.tobytes()), np.float32)
    return decoded[_G722_DELAY : _G722_DELAY + len(samples)] / np.float32(32768)
