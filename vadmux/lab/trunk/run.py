"""A trunk experiment: talkers, detectors, the two ends of the trunk, and the line between them."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from vadmux.codec.delay import Delay
from vadmux.errors import require_range
from vadmux.lab.recording import Recording
from vadmux.lab.trunk.figures import TrunkTally
from vadmux.lab.trunk.load import WARM_UP_S, Load
from vadmux.lab.trunk.quality import QualityTally
from vadmux.lab.trunk.settings import TrunkRun
from vadmux.line import Line
from vadmux.trunk.ends import TrunkReceiver, TrunkSender
from vadmux.trunk.plan import SLOT_BYTES
from vadmux.units import FRAME_MS, FRAME_RATE, SAMPLE_RATE, Figures, Samples

# A small trunk goes in longer blocks, because its cost is mostly per call.
_BLOCK_FRAMES, _BLOCK_TALKER_FRAMES = 100, 4800


@dataclass(frozen=True)
class TrunkResult:
    """`figures` has the keys of `vadmux trunk --json`.

    `heard` and `said` have aligned 12 kHz float32 [sample] for each talker that was kept.
    """

    figures: Figures
    heard: dict[int, Samples]
    said: dict[int, Samples] = field(default_factory=dict)


def run_trunk(
    run: TrunkRun,
    recordings: Sequence[Recording],
    keep: Iterable[int] = (),
    progress: Callable[[float], None] | None = None,
    listen: Callable[[Samples], None] | None = None,
) -> TrunkResult:
    """The received audio of the talkers in `keep` is returned. `listen` is handed everyone's, block by block.

    `progress` is told the seconds done. The run is rounded up to whole superframes.
    """
    kept: dict[int, list[tuple[Samples, Samples]]] = {talker: [] for talker in keep}
    for talker in kept:
        require_range("a talker's number", talker, 0, run.talkers - 1)
    plan = run.plan()
    superframe = plan.superframe_frames
    warm_up, total = (
        math.ceil(seconds * FRAME_RATE / superframe) * superframe for seconds in (WARM_UP_S, run.seconds)
    )
    quality = QualityTally(min(run.scored_talkers, run.talkers))
    tally = TrunkTally(plan, total, run.data_kbps)
    load, sender, receiver = Load(run, recordings, run.talkers), TrunkSender(plan), TrunkReceiver(plan)
    line, data = Line(run.line()), np.random.default_rng([run.seed, 0, 1])
    reference = Delay(receiver.delay_samples, run.talkers)
    block = (
        math.ceil(max(_BLOCK_FRAMES, _BLOCK_TALKER_FRAMES // max(run.talkers, 8)) / superframe) * superframe
    )
    done = -warm_up
    while done < total:
        frames = min(block, (total if done >= 0 else 0) - done)
        samples, pattern, speech = load.speak(frames)
        slots = (
            np.frombuffer(data.bytes(frames * plan.bearers * SLOT_BYTES), np.uint8)
            .reshape(frames, plan.bearers, -1)
            .copy()
        )
        sent = sender.process(samples, speech, slots)
        arrived = b"".join(piece.data for piece in line.carry(sent.bearers.tobytes()))
        heard = receiver.process(np.frombuffer(arrived, np.uint8).reshape(sent.bearers.shape))
        if run.scored_talkers or kept:
            samples = reference.process(samples)
        if done >= 0:
            tally.add(pattern, speech, sent, slots, heard)
            quality.add(samples, heard.samples, pattern)
            for talker, blocks in kept.items():
                blocks.append((heard.samples[:, talker].copy(), samples[:, talker].copy()))
            if listen:
                listen(heard.samples)
        done += frames
        if progress:
            progress(max(done, 0) / FRAME_RATE)
    # A superframe is gathered before it is sent, and again before its control word can be checked.
    delay_ms = (load.delay_frames + 2 * superframe) * FRAME_MS + 1000 * receiver.delay_samples / SAMPLE_RATE
    figures = tally.figures() | quality.figures() | {"delay_ms": delay_ms, "seconds": total / FRAME_RATE}
    audio = (
        {talker: np.concatenate([pair[side] for pair in blocks]) for talker, blocks in kept.items()}
        for side in (0, 1)
    )
    return TrunkResult(figures, *audio)
