"""Our own trunk on the circuit: a run of the simulator, carried over to the long run.

The talkers of one short run are busier or quieter than usual by chance, which is worth a call or two. So the
binomial law says how a line's bits are shared in the long run. The run measures all that the law leaves out:
how fully the codec uses its share, the parity, the delay, what FEC fails to recover, and the data's goodput.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from vadmux.codec.base import Codec
from vadmux.config.planning import PlanOptions
from vadmux.errors import VadmuxError
from vadmux.lab.planning.schemes import Load, Scheme
from vadmux.lab.trunk.run import run_trunk
from vadmux.lab.trunk.settings import TrunkRun
from vadmux.limits import MAX_TALKERS
from vadmux.packet_trunk.plan import PacketPlan
from vadmux.rating import codec_factors, estimate_impairment
from vadmux.traffic.recording import Recording
from vadmux.trunk.gating import WARM_UP_S
from vadmux.trunk.plan import PERIOD_RATE
from vadmux.trunk.theory import binomial_chances
from vadmux.units import SAMPLE_RATE

# What one run may cost, in seconds of one talker.
_TALKER_SECONDS, _LONGEST_RUN_S, _DATA_RUN_S = 1000, 40, 12
# A wider trunk is simulated in part: so many of its talkers, on their share of the line.
_MOST_SIMULATED = 100
# If a run shows that the number of calls was wrong by more than this share, it is made again.
_NEAR_ENOUGH = 0.15


class _Measured(NamedTuple):
    """What a run measured. The defaults are those of an ideal trunk."""

    # The talkers' rate, against what the binomial law gives at the run's own activity.
    rate_ratio: float = 1
    parity_share: float = 0
    # The data that was delivered, as a share of the room for it.
    data_efficiency: float = 1
    # The goodput beyond that, since a codec may leave some of its share.
    data_kbps_per_call: float = 0
    # The delay, beyond the two periods in which speech is gathered and sent.
    other_delay_ms: float = 0
    unrecovered: float = 0


class TrunkScheme(Scheme):
    """A trunk in format 3 whose data never runs out, so that speech gets at most its codec's good rate."""

    most_calls = MAX_TALKERS

    def __init__(
        self, options: PlanOptions, codec: type[Codec], fec: bool, activity_in: Callable[[int], float]
    ) -> None:
        super().__init__(options)
        self.name, self.codec, self.fec = f"vadmux-{codec.name}", codec, fec
        self._activity_in = activity_in
        at_the_ends_ms = 1000 * codec.delay_samples / SAMPLE_RATE
        line_ms = options.delay_ms + options.jitter_ms + options.reorder_ms
        self._measured = _Measured(other_delay_ms=at_the_ends_ms + line_ms)

    def simulate(
        self, template: TrunkRun, recordings: Sequence[Recording], progress: Callable[[float], None]
    ) -> None:
        """Run the trunk with as many calls as seem to fit. `progress` is told the share that is done."""
        calls = max(self.calls_that_fit(self.options.line_kbps), 1)
        self._run(calls, template, recordings, progress)
        if abs((better := max(self.calls_that_fit(self.options.line_kbps), 1)) / calls - 1) > _NEAR_ENOUGH:
            self._run(better, template, recordings, lambda share: None)

    def load(self, calls: int, line_kbps: float) -> Load | None:
        if not (plan := self._plan(max(calls, 1), line_kbps)):
            return None
        measured = self._measured
        kbps, freezeout, spare_kbps = self._shared(plan, calls, self._activity_in(plan.period_ms))
        kbps *= measured.rate_ratio
        factors = codec_factors(self.codec.name, kbps)
        assert factors
        period_bytes = self.medium.byte_rate(line_kbps) * plan.period_ms / 1000
        packet_bytes = min(period_bytes, self.medium.usual_packet_bytes)
        return Load(
            talker_kbps=kbps,
            freezeout=freezeout,
            data_kbps=max(measured.data_efficiency * spare_kbps + measured.data_kbps_per_call * calls, 0),
            factors=factors,
            packet_ms=plan.period_ms,
            delay_ms=2 * plan.period_ms + measured.other_delay_ms,
            # A short run loses too few packets to count, so it is asked only where there is no formula.
            loss=measured.unrecovered if self.fec else self.packet_loss(packet_bytes, line_kbps),
        )

    def impairment(self, load: Load) -> float:
        return estimate_impairment(load.factors, load.loss, load.freezeout)

    def _plan(self, talkers: int, line_kbps: float, period_ms: int = 0) -> PacketPlan | None:
        try:
            return PacketPlan(talkers, line_kbps, self.codec, period_ms, self.medium, self.options.keyed)
        except VadmuxError:  # the line is too narrow
            return None

    def _shared(self, plan: PacketPlan, calls: int, activity: float) -> tuple[float, float, float]:
        """By the binomial law: a talker's mean rate, the freeze-out, and the rate that speech leaves."""
        kbps_per_byte = 8 / plan.period_ms
        parity_kbps = self._measured.parity_share * self.usable_kbps(plan.line_kbps)
        room_kbps = max((1 - plan.signalling_share) * plan.line_kbps - parity_kbps, 0)
        talking, chances = np.arange(calls + 1), binomial_chances(calls, activity)
        carried = np.minimum(talking, int(room_kbps / (plan.talker_bytes * kbps_per_byte) + 1e-9))
        overhead_kbps = plan.packet_overhead * kbps_per_byte
        used_kbps = np.minimum(carried * (self.codec.good_kbps + overhead_kbps), room_kbps)
        if not (mean_carried := float(chances @ carried)):
            return self.codec.min_kbps, float(calls > 0), room_kbps
        return (
            float(chances @ used_kbps) / mean_carried - overhead_kbps,
            float(chances @ (talking - carried) / (chances @ talking)),
            room_kbps - float(chances @ used_kbps),
        )

    def _run(
        self,
        calls: int,
        template: TrunkRun,
        recordings: Sequence[Recording],
        progress: Callable[[float], None],
    ) -> None:
        if not (whole := self._plan(calls, self.options.line_kbps)):
            return
        talkers = min(calls, _MOST_SIMULATED)
        plan = self._plan(talkers, whole.line_kbps * talkers / calls, whole.period_ms) or whole
        seconds = min(max(_TALKER_SECONDS // plan.talkers - WARM_UP_S, 1), _LONGEST_RUN_S)
        run = replace(
            template,
            talkers=plan.talkers,
            line_kbps=plan.line_kbps,
            codec=self.codec.name,
            period_ms=plan.period_ms,
            fec=self.fec,
            seconds=seconds,
            data_kbps=plan.line_kbps,
        )
        result = run_trunk(run, recordings, progress=lambda done: progress(done / seconds), trace=False)
        figures: dict[str, Any] = result.figures
        parity_share = (figures.get("parity_share") or 0) * figures["wire_kbps"] / plan.line_kbps
        self._measured = self._measured._replace(parity_share=parity_share)
        kbps, _, spare_kbps = self._shared(plan, plan.talkers, figures["activity"])
        efficiency = _data_efficiency(run, recordings)
        self.source = "simulated"
        self._measured = _Measured(
            rate_ratio=(figures["talker_mean_kbps"] or kbps) / kbps,
            parity_share=parity_share,
            data_efficiency=efficiency,
            data_kbps_per_call=(figures["data_goodput_kbps"] - efficiency * spare_kbps) / plan.talkers,
            other_delay_ms=figures["delay_ms"] - 2 * plan.period_ms,
            unrecovered=min(figures["control_words_lost"] / (PERIOD_RATE * figures["seconds"]), 1),
        )


def _data_efficiency(run: TrunkRun, recordings: Sequence[Recording]) -> float:
    """A full trunk leaves data too little to tell this by, so it is measured beside a lone talker."""
    lone = replace(run, talkers=1, seconds=_DATA_RUN_S)
    figures: dict[str, Any] = run_trunk(lone, recordings, trace=False).figures
    return min(figures["data_goodput_kbps"] / (figures["line_data_kbps"] or 1), 1)
