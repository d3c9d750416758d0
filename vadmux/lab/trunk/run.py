"""A trunk experiment: talkers, detectors, the two ends of the trunk, and the line between them."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

from vadmux.arguments import checked
from vadmux.errors import require_range
from vadmux.lab.corpus import as_recordings
from vadmux.lab.corpus.arrays import Recordings
from vadmux.lab.harness.latency import LATENCY_KEYS
from vadmux.lab.trunk.calls import LONGEST_BLOCK_PERIODS, Calls
from vadmux.lab.trunk.direction import DirectionMeter, TrunkResult
from vadmux.lab.trunk.line import SimulatedTrunk, TrunkEnds
from vadmux.lab.trunk.packet_line import SimulatedPacketTrunk
from vadmux.lab.trunk.settings import TrunkRun
from vadmux.lab.trunk.traffic import GatedTraffic
from vadmux.trunk.gating import WARM_UP_S, GatedTalkers
from vadmux.trunk.plan import PERIOD_FRAMES, PERIOD_RATE, PERIOD_SAMPLES, TrunkPlan
from vadmux.trunk.terminal import SLACK_PERIODS
from vadmux.units import Figures, Samples

# A small trunk goes in longer blocks, because its cost is mostly per call.
_BLOCK_PERIODS, _BLOCK_TALKER_PERIODS = 20, 960
_LONGEST_TRACED_S = 3600
_SAME_BOTH_WAYS = ("talkers", "bearers", "gain", "modems", "signalling_share", "seconds")
_SAME_IN_FORMAT_3 = ("talkers", "bearers", "modems", "codec", "transport", "period_ms", "seconds")


@checked(recordings=Any)
def run_trunk(
    run: TrunkRun,
    recordings: Recordings,
    keep: Iterable[int] = (),
    progress: Callable[[float], None] | None = None,
    listen: Callable[[Samples], None] | None = None,
    trace: bool | None = None,
) -> TrunkResult:
    """The received audio of the talkers in `keep` is returned. `listen` is handed everyone's, block by block.

    `progress` is told the seconds done. The run is rounded up to whole periods.
    `trace` says whether the result has a trace and clips. By default, a run of up to an hour has.
    """
    recordings = as_recordings(recordings)
    kept, mix = list(keep), run.mix()
    for talker in kept:
        require_range("a talker's number", talker, 0, mix.speakers - 1)
    ticks = run.plan().period_frames // PERIOD_FRAMES

    def whole_periods(rows: float) -> int:
        """So many rows of 10 ms, rounded up to the trunk's own periods."""
        return ticks * math.ceil(round(rows, 6) / ticks)

    total, warm_up = whole_periods(run.seconds * PERIOD_RATE), whole_periods(WARM_UP_S * PERIOD_RATE)
    traced = run.seconds <= _LONGEST_TRACED_S if trace is None else trace
    loads = [
        GatedTraffic(run, recordings, run.talkers, far=far, modems=mix.modems)
        for far in (False, True)[: 1 + run.duplex]
    ]
    trunk = _simulated(run, [load.gated for load in loads], warm_up / PERIOD_RATE)
    meters = [
        DirectionMeter(run, total, trunk.lags[side], trunk.filter_samples, kept, traced, far=bool(side))
        for side in range(len(loads))
    ]
    block = whole_periods(max(_BLOCK_PERIODS, _BLOCK_TALKER_PERIODS // max(run.talkers, 8)))
    calls = Calls(run, traffic, recordings, trunk) if (traffic := run.traffic()) else None
    if calls:
        block = whole_periods(LONGEST_BLOCK_PERIODS)
        for load in loads:
            load.in_call = calls.in_call
    restarts = sorted(
        (whole_periods(round(at_s * PERIOD_RATE)), end) for end, at_s in run.restarts if at_s < run.seconds
    )
    # It goes on until the last of what was said within the run has been heard.
    done, last = -warm_up, whole_periods(total + max(meter.late for meter in meters))
    heard_from = trunk.lags[0] - SLACK_PERIODS
    while done < last:
        while restarts and restarts[0][0] <= done:
            trunk.restart(restarts.pop(0)[1])
        if done == 0:
            trunk.start_measuring()
        stops = done + block, 0, total, last, restarts[0][0] if restarts else last
        periods = min(stop for stop in stops if stop > done) - done
        if calls:
            calls.advance(done, periods, loads)
        offered, patterns = zip(*(load.offer(periods * PERIOD_FRAMES) for load in loads), strict=True)
        carried = trunk.carry(*offered)
        for meter, pattern, each in zip(meters, patterns, carried, strict=True):
            meter.add(done, pattern, each, calls.in_call if calls else None)
        start, stop = max(heard_from - done, 0), min(heard_from + total - done, periods)
        if listen and start < stop:
            listen(carried[0].heard[start * PERIOD_SAMPLES : stop * PERIOD_SAMPLES])
        done += periods
        if progress:
            progress(min(max(done, 0), total) / PERIOD_RATE)
    more = [trunk.figures(side) | {"seconds": total / PERIOD_RATE} for side in range(len(meters))]
    return _result(meters, more, calls)


def _simulated(run: TrunkRun, gated: Sequence[GatedTalkers], start_s: float) -> TrunkEnds[Any, Any]:
    plan = run.plan()
    if not isinstance(plan, TrunkPlan):
        return SimulatedPacketTrunk(run, gated, start_s)
    return SimulatedTrunk(
        plan,
        gated,
        run.line(),
        run.data_floor_kbps,
        start_s,
        run.sharing(),
        run.fec,
        run.echo(),
        run.keyed,
        run.data_kbps,
    )


def _with(result: TrunkResult, of_the_line: Figures) -> TrunkResult:
    figures = result.figures | of_the_line
    if figures["data_delay_ms"] is None:  # a queue that only grows has no percentiles either
        figures |= dict.fromkeys(LATENCY_KEYS)
    return replace(result, figures=figures)


def _result(
    meters: Sequence[DirectionMeter], of_the_line: Sequence[Figures], calls: Calls | None
) -> TrunkResult:
    chances = calls.chances() if calls else None
    results = [
        meter.result(line["delay_ms"] or 0, chances) for meter, line in zip(meters, of_the_line, strict=True)
    ]
    near, *others = (_with(each, more) for each, more in zip(results, of_the_line, strict=True))
    if calls:
        near = replace(near, figures=near.figures | calls.figures([each.figures for each in results]))
    if not others:
        return near
    (far,) = others
    same = _SAME_BOTH_WAYS if far.figures["bearers"] else _SAME_IN_FORMAT_3
    its_own = {f"far_{name}": value for name, value in far.figures.items() if name not in same}
    return replace(near, figures=near.figures | its_own, far=far)
