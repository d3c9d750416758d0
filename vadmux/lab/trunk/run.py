"""A trunk experiment: talkers, detectors, the two ends of the trunk, and the line between them."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from vadmux.codec.delay import Delay
from vadmux.errors import require_range
from vadmux.lab.recording import Recording
from vadmux.lab.trunk.figures import TrunkTally
from vadmux.lab.trunk.line import SimulatedTrunk
from vadmux.lab.trunk.load import Load
from vadmux.lab.trunk.quality import QualityTally
from vadmux.lab.trunk.settings import TrunkRun
from vadmux.trunk.gating import WARM_UP_S
from vadmux.trunk.plan import PERIOD_FRAMES, PERIOD_RATE
from vadmux.units import FRAME_MS, FRAME_SAMPLES, SAMPLE_RATE, Figures, Samples
from vadmux.wire.floor import floor_bits

# A small trunk goes in longer blocks, because its cost is mostly per call.
_BLOCK_PERIODS, _BLOCK_TALKER_PERIODS = 20, 960


@dataclass(frozen=True)
class TrunkResult:
    """`figures` has the JSON keys of `vadmux trunk`.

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

    `progress` is told the seconds done. The run is rounded up to whole periods of 10 ms.
    """
    kept: dict[int, list[tuple[Samples, Samples]]] = {talker: [] for talker in keep}
    for talker in kept:
        require_range("a talker's number", talker, 0, run.talkers - 1)
    plan, floor, total = (
        run.plan(),
        floor_bits(run.data_floor_kbps),
        math.ceil(round(run.seconds * PERIOD_RATE, 6)),
    )
    quality = QualityTally(min(run.scored_talkers, run.talkers))
    tally = TrunkTally(plan, total, run.data_kbps, floor)
    load = Load(run, recordings, run.talkers)
    trunk = SimulatedTrunk(plan, [load.gated], run.line(), run.data_floor_kbps, WARM_UP_S)
    lag, filter_samples = trunk.lags[0] * PERIOD_FRAMES, trunk.terminals[1].delay_samples
    late_samples = Delay(lag * FRAME_SAMPLES + filter_samples, run.talkers)
    late_pattern, late_speech = (Delay(lag, run.talkers, np.bool_) for _ in range(2))
    block = max(_BLOCK_PERIODS, _BLOCK_TALKER_PERIODS // max(run.talkers, 8))
    restarts = sorted((round(at_s * PERIOD_RATE), end) for end, at_s in run.restarts)
    done = -WARM_UP_S * PERIOD_RATE
    while done < total:
        while restarts and restarts[0][0] <= done:
            trunk.restart(restarts.pop(0)[1])
        periods = min(done + block, total if done >= 0 else 0, restarts[0][0] if restarts else total) - done
        offered, pattern = load.offer(periods * PERIOD_FRAMES)
        ((samples, speech, sent, heard, modes, trusted, delivered),) = trunk.carry(offered)
        pattern, speech = late_pattern.process(pattern), late_speech.process(speech)
        if run.scored_talkers or kept:
            samples = late_samples.process(samples)
        if done >= 0:
            tally.add(pattern, speech, sent, modes, trusted, delivered)
            quality.add(samples, heard, pattern)
            for talker, blocks in kept.items():
                blocks.append((heard[:, talker].copy(), samples[:, talker].copy()))
            if listen:
                listen(heard)
        done += periods
        if progress:
            progress(max(done, 0) / PERIOD_RATE)
    # A period is gathered before it is sent, and again before it is played.
    delay_ms = (load.delay_frames + 2 * PERIOD_FRAMES) * FRAME_MS + 1000 * filter_samples / SAMPLE_RATE
    figures = tally.figures() | quality.figures()
    figures |= {"delay_ms": delay_ms + run.delay_ms + run.jitter_ms, "seconds": total / PERIOD_RATE}
    audio = (
        {talker: np.concatenate([pair[side] for pair in blocks]) for talker, blocks in kept.items()}
        for side in (0, 1)
    )
    return TrunkResult(figures, *audio)
