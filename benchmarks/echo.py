"""Compares echo control with doing nothing, and with always running AEC3.

python -m benchmarks.echo [quality] [false] [cost]

quality: each side of each call in phone/, with the other side's echo. No coder is in the way.
false: how often echo is found between sounds that have nothing to do with each other.
cost: the CPU for a bank of channels, as a node runs it.
"""

import sys
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from testbed.echoes import controlled, echo_of, sent_as_speech, through_a_phone
from testbed.places import CORPUS, need_folder
from vadmux import load_recordings
from vadmux.echo.canceller import load_aec3
from vadmux.echo.control import EchoControl
from vadmux.lab.quality import pesq_score
from vadmux.media.audio import audio_files, read_audio
from vadmux.terminal import Speech
from vadmux.units import FRAME_SAMPLES, SAMPLE_RATE, TICK_SAMPLES, Bytes, Samples


class Case(NamedTuple):
    """One echo to test: its return loss, its delay, its path, and whether it comes over RTP."""

    loss_db: int
    delay_ms: int
    path: str = "hybrid"
    by_rtp: bool = False


CASES = Case(12, 300), Case(30, 20), Case(20, 200, by_rtp=True)
UNRELATED = "talkers", "meetings", "labelled", "noisy/5db", "phone"
PACKET = 2 * TICK_SAMPLES


def always_aec3(said: Samples, played: Samples) -> Samples:
    pairs = zip(said.T.copy(), played.T.copy(), strict=True)
    made = (load_aec3().AudioProcessor(SAMPLE_RATE, echo_cancellation=True).process(*pair) for pair in pairs)
    return np.stack(list(made), axis=1)


def arriving(said: Samples, echo: Samples, by_rtp: bool) -> tuple[Samples, Bytes | None]:
    if not by_rtp:
        return said + echo, None
    sides = [through_a_phone(*pair, seed) for seed, pair in enumerate(zip(said.T, echo.T, strict=True))]
    samples, verdicts = (np.stack(each, axis=1) for each in zip(*sides, strict=True))
    return samples, verdicts


def quality() -> None:
    sides = load_recordings(need_folder(CORPUS / "phone"))
    # Shorter calls are filled out with silence, which is not counted.
    frames = np.array([len(side.speech) for side in sides])
    length = -(-frames.max() * FRAME_SAMPLES // PACKET) * PACKET
    said = np.stack([np.pad(side.samples, (0, length - len(side.samples))) for side in sides], axis=1)
    played = np.ascontiguousarray(said[:, np.arange(len(sides)) ^ 1])
    within = np.arange(length // FRAME_SAMPLES)[:, None] < frames

    def activity(samples: Samples, verdicts: Bytes | None) -> str:
        return f"{sent_as_speech(samples, verdicts)[within].mean():.3f}"

    def scores(samples: Samples, verdicts: Bytes | None) -> str:
        pairs = zip(sides, samples.T, strict=True)
        pesqs = [pesq_score(side.samples, sent[: len(side.samples)], side.speech) for side, sent in pairs]
        return f"{activity(samples, verdicts)}, {np.mean(pesqs):.2f}"

    touched = (controlled(EchoControl(len(sides)), said, played)[0].samples != said).any(axis=0).sum()
    print(f"With no echo, {touched} of {len(sides)} sides had any sample changed.")
    print("Activity with no echo, and as it is; activity and PESQ with AEC3 always, and with echo control")
    for case in CASES:
        echoes = [echo_of(each, *case[:3], seed) for seed, each in enumerate(played.T)]
        echo = np.stack(echoes, axis=1)
        clean, (samples, verdicts) = (arriving(said, each, case.by_rtp) for each in (0 * echo, echo))
        ours = controlled(EchoControl(len(sides)), samples, played, verdicts)[0]
        peer = scores(always_aec3(samples, played), verdicts)
        print(
            case,
            activity(*clean),
            activity(samples, verdicts),
            peer,
            scores(*ours[:2]),
            sep=" | ",
            flush=True,
        )


def bank_of(sounds: list[Samples], channels: int, seconds: int, seed: int) -> Samples:
    """A bank in which channel c loops sound c, from a random start."""
    starts = np.random.default_rng(seed).integers(1 << 30, size=channels)
    rows = np.arange(seconds * SAMPLE_RATE)
    looped = [sounds[each % len(sounds)] for each in range(channels)]
    return np.stack(
        [sound[(rows + start) % len(sound)] for sound, start in zip(looped, starts, strict=True)], axis=1
    )


def false_finds() -> None:
    for folder in UNRELATED:
        sounds, found = [read_audio(path) for path in audio_files(need_folder(CORPUS / folder))], 0
        for turn in range(1, 3):
            said, played = (
                bank_of(sounds, 32, 60, turn),
                bank_of(sounds[turn:] + sounds[:turn], 32, 60, 9 + turn),
            )
            found += controlled(EchoControl(32), said, played, ticks=10)[1].any(axis=0).sum()
        print(f"{folder}: echo was found in {found} of 64 pairs of 60 s", flush=True)


def share_of_a_core(run: Callable[[slice], object], samples: int) -> float:
    """Over the second half, once echo has been found."""
    times = []
    for first in range(0, samples, PACKET):
        times.append(time.process_time())
        run(slice(first, first + PACKET))
    return (time.process_time() - times[len(times) // 2]) / (samples / 2 / SAMPLE_RATE)


def cost() -> None:
    def of_control(said: Samples, played: Samples) -> str:
        control = EchoControl(said.shape[1])

        def packet(part: slice) -> None:
            control.cancel(Speech(said[part], None, said.shape[1]))
            control.play(played[part])

        share = share_of_a_core(packet, len(said))
        return f"{share:.1%} of a core, {share / aec3 / said.shape[1]:.3f} of AEC3 on all; {control.stats()}"

    # Noisy sides are the dearest, since neither is ever silent.
    sounds = [read_audio(path) for path in audio_files(need_folder(CORPUS / "noisy/15db"))]
    peer = load_aec3().AudioProcessor(SAMPLE_RATE, echo_cancellation=True)
    aec3 = share_of_a_core(lambda part: peer.process(sounds[0][part], sounds[1][part]), 20 * SAMPLE_RATE)
    print(f"AEC3 on one channel: {aec3:.2%} of a core")
    for channels, has_echo in (1, False), (96, False), (96, True), (256, True):
        said, played = bank_of(sounds, channels, 16, 0), bank_of(sounds[1:] + sounds[:1], channels, 16, 1)
        said[SAMPLE_RATE // 10 :] += 0.2 * has_echo * played[: -SAMPLE_RATE // 10]
        print(
            f"{channels} channels, {'all' if has_echo else 'none'} with echo: {of_control(said, played)}",
            flush=True,
        )


if __name__ == "__main__":
    parts = {"quality": quality, "false": false_finds, "cost": cost}
    if not set(sys.argv[1:]) <= set(parts):
        sys.exit(__doc__)
    for name in sys.argv[1:] or parts:
        parts[name]()
