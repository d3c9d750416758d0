"""Speech quality scores, and G.722 as the peer to hold them against."""

import warnings
from collections.abc import Mapping

import numpy as np

from vadmux.errors import VadmuxError, import_extra
from vadmux.media.audio import resample
from vadmux.rating import Rating, impairment_from_pesq, rate_call
from vadmux.traffic.recording import speech_by_rule
from vadmux.units import FRAME_RATE, FRAME_SAMPLES, SAMPLE_RATE, Figures, Flags, Samples

WIDEBAND_RATE, NARROWBAND_RATE = 16_000, 8000
# The PESQ library keeps at most 50 utterances in fixed arrays, and overruns them on long recordings.
PIECE_SECONDS = 20
_LEAST_SPEECH_S = 0.5
_G722_DELAY = 22
SCORES = ("pesq", "pesq_speech", "stoi", "equipment_impairment")


def speech_scores(said: Samples, heard: Samples, speech: Flags, carried: Flags) -> dict[str, float]:
    """All the scores of one talker. The flags mark the frames of true speech, and those that were carried.

    The E-model is for the telephone band, so its equipment impairment comes from narrowband PESQ.
    """
    restored = with_true_background(said, heard, speech, carried)
    return {
        "pesq": pesq_score(said, heard, speech),
        "pesq_speech": pesq_score(said, restored, speech),
        "stoi": stoi_score(said, heard),
        "equipment_impairment": impairment_from_pesq(pesq_score(said, restored, speech, narrowband=True)),
    }


def rating_figures(scores: Figures, delay_ms: float, waits: Mapping[float, int] | None = None) -> Figures:
    """`r_factor` and `mos`, with intervals if the scores have them. `waits` is as in `rate_call`."""
    impairment, half_width = scores["equipment_impairment"], scores.get("equipment_impairment_ci")
    figures: Figures = dict.fromkeys(Rating._fields)
    if "equipment_impairment_ci" in scores:
        figures |= {f"{name}_ci": None for name in Rating._fields}
    if impairment is None:
        return figures
    figures |= (rating := rate_call(impairment, delay_ms, waits))._asdict()
    if half_width is not None:
        worse = rate_call(impairment + half_width, delay_ms, waits)
        better = rate_call(max(impairment - half_width, 0), delay_ms, waits)
        for name, low, middle, high in zip(Rating._fields, worse, rating, better, strict=True):
            figures[f"{name}_ci"] = max(middle - low, high - middle)
    return figures


def with_true_background(said: Samples, heard: Samples, speech: Flags, carried: Flags) -> Samples:
    """What was heard, with the original in place of comfort noise. Speech that was clipped stays clipped."""
    frames = min(len(speech), len(carried))
    pauses = np.repeat(~(speech[:frames] | carried[:frames]), FRAME_SAMPLES)[: len(said)]
    pauses = np.pad(pauses, (0, len(said) - len(pauses)))
    # A fade of one frame keeps each join from clicking.
    share = np.convolve(pauses, np.full(FRAME_SAMPLES, 1 / FRAME_SAMPLES))[FRAME_SAMPLES // 2 :][: len(said)]
    return (share * said + (1 - share) * heard).astype(np.float32)


def pesq_score(
    reference: Samples, heard: Samples, speech: Flags | None = None, narrowband: bool = False
) -> float:
    """PESQ of aligned 12 kHz signals. `speech` marks the reference's frames; by default, the loud.

    Long signals are scored in equal pieces, each of which counts by the speech in it. PESQ takes the noise
    of a piece with no speech for speech, and gives it a low score that means nothing.
    """
    pesq = import_extra("pesq", "lab")
    if speech is None:
        speech = speech_by_rule(np.pad(reference, (0, -len(reference) % FRAME_SAMPLES or FRAME_SAMPLES)))
    pieces = -(-len(reference) // (PIECE_SECONDS * SAMPLE_RATE)) or 1
    rate, mode = (NARROWBAND_RATE, "nb") if narrowband else (WIDEBAND_RATE, "wb")
    scores, weights = [], []
    for said, came, flags in zip(
        *(np.array_split(each, pieces) for each in (reference, heard, speech)), strict=True
    ):
        if flags.sum() < _LEAST_SPEECH_S * FRAME_RATE or not said.any():
            continue
        try:
            scores.append(pesq.pesq(rate, *(resample(s, SAMPLE_RATE, rate) for s in (said, came)), mode))
        except pesq.PesqError:  # too short, or no utterance in it
            continue
        except ValueError:  # its sums give NaN when next to nothing was heard, which is the worst there is
            scores.append(1.0)
        weights.append(flags.sum())
    if not scores:
        raise VadmuxError("the audio holds too little speech for a PESQ score")
    return float(np.average(scores, weights=weights))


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
