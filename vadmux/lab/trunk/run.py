"""A trunk experiment: talkers, detectors, the two ends of the trunk, and the line between them."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

from vadmux.errors import require_range
from vadmux.lab.trunk.calls import LONGEST_BLOCK_PERIODS, Calls
from vadmux.lab.trunk.direction import DirectionMeter, TrunkResult
from vadmux.lab.trunk.line import SimulatedTrunk
from vadmux.lab.trunk.settings import TrunkRun
from vadmux.lab.trunk.traffic import GatedTraffic
from vadmux.traffic.recording import Recording
from vadmux.trunk.gating import WARM_UP_S
from vadmux.trunk.plan import PERIOD_FRAMES, PERIOD_RATE
from vadmux.units import FRAME_MS, SAMPLE_RATE, Figures, Samples

# A small trunk goes in longer blocks, because its cost is mostly per call.
_BLOCK_PERIODS, _BLOCK_TALKER_PERIODS = 20, 960
_LONGEST_TRACED_S = 3600
_SAME_BOTH_WAYS = ("talkers", "bearers", "gain", "modems", "signalling_share", "seconds")


def run_trunk(
    run: TrunkRun,
    recordings: Sequence[Recording],
    keep: Iterable[int] = (),
    progress: Callable[[float], None] | None = None,
    listen: Callable[[Samples], None] | None = None,
    trace: bool | None = None,
) -> TrunkResult:
    """The received audio of the talkers in `keep` is returned. `listen` is handed everyone's, block by block.

    `progress` is told the seconds done. The run is rounded up to whole periods of 10 ms.
    `trace` says whether the result has a trace and clips. By default, a run of up to an hour has.
    """
    kept, mix = list(keep), run.mix()
    for talker in kept:
        require_range("a talker's number", talker, 0, mix.speakers - 1)
    total = math.ceil(round(run.seconds * PERIOD_RATE, 6))
    traced = run.seconds <= _LONGEST_TRACED_S if trace is None else trace
    loads = [
        GatedTraffic(run, recordings, run.talkers, far=far, modems=mix.modems)
        for far in (False, True)[: 1 + run.duplex]
    ]
    gated = [load.gated for load in loads]
    trunk = SimulatedTrunk(
        run.plan(), gated, run.line(), run.data_floor_kbps, WARM_UP_S, run.sharing(), run.fec, run.echo()
    )
    filter_samples = trunk.terminals[1].delay_samples
    meters = [
        DirectionMeter(run, total, lag, filter_samples, kept, traced) for lag in trunk.lags[: len(loads)]
    ]
    block = max(_BLOCK_PERIODS, _BLOCK_TALKER_PERIODS // max(run.talkers, 8))
    calls = Calls(run, traffic, recordings, trunk) if (traffic := run.traffic()) else None
    if calls:
        block = LONGEST_BLOCK_PERIODS
        for load in loads:
            load.in_call = calls.in_call
    restarts = sorted((round(at_s * PERIOD_RATE), end) for end, at_s in run.restarts if at_s < run.seconds)
    # It goes on until the last of what was said within the run has been heard.
    done, last = -WARM_UP_S * PERIOD_RATE, total + max(meter.late for meter in meters)
    while done < last:
        while restarts and restarts[0][0] <= done:
            trunk.restart(restarts.pop(0)[1])
        for tally in trunk.pair.fec if done == 0 else ():
            tally.start()
        stops = done + block, 0, total, last, restarts[0][0] if restarts else last
        periods = min(stop for stop in stops if stop > done) - done
        if calls:
            calls.advance(done, periods, loads)
        offered, patterns = zip(*(load.offer(periods * PERIOD_FRAMES) for load in loads), strict=True)
        carried = trunk.carry(*offered)
        for meter, pattern, each in zip(meters, patterns, carried, strict=True):
            meter.add(done, pattern, each, calls.in_call if calls else None)
        if listen and 0 <= done < total:
            listen(carried[0].heard)
        done += periods
        if progress:
            progress(min(max(done, 0), total) / PERIOD_RATE)
    # A period is gathered before it is sent, and again before it is played.
    delay_ms = (loads[0].delay_frames + 2 * PERIOD_FRAMES) * FRAME_MS + 1000 * filter_samples / SAMPLE_RATE
    common: Figures = {"delay_ms": delay_ms + trunk.delay_ms, "seconds": total / PERIOD_RATE}
    more = [trunk.pair.figures(side) | common for side in range(len(meters))]
    return _result(meters, more, calls)


def _result(
    meters: Sequence[DirectionMeter], of_the_line: Sequence[Figures], calls: Calls | None
) -> TrunkResult:
    results = [meter.result(calls.chances() if calls else None) for meter in meters]
    near, *others = (
        replace(each, figures=each.figures | more) for each, more in zip(results, of_the_line, strict=False)
    )
    if calls:
        near = replace(near, figures=near.figures | calls.figures([each.figures for each in results]))
    if not others:
        return near
    (far,) = others
    its_own = {f"far_{name}": value for name, value in far.figures.items() if name not in _SAME_BOTH_WAYS}
    return replace(near, figures=near.figures | its_own, far=far)
