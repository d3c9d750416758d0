"""The figures of a trunk in format 3: where its line's bits go, and each talker's rate."""

from typing import Any

import numpy as np

from vadmux.lab.trunk.figures import TrunkTally, ratio_figure
from vadmux.lab.trunk.line import LineUse
from vadmux.lab.trunk.settings import TrunkRun
from vadmux.trunk.plan import PERIOD_FRAMES
from vadmux.units import FRAME_MS, FRAME_SAMPLES, LINE_RATE, Array, Figures, Flags, Ints

# A steady source that gets less than this share of its data through has a queue that only grows.
_KEEPS_UP = 0.95


class PacketTally(TrunkTally):
    """The running totals of one direction in format 3. Its data is really offered, so it is only measured."""

    def __init__(self, run: TrunkRun, far: bool, total_periods: int) -> None:
        self._packet_plan, mix = run.packet_plans()[far], run.mix(far=far)
        super().__init__(self._packet_plan, total_periods, run.data_kbps, 0, run.follows_formula, mix)
        self._run = run
        self._talker_kbps, self._talker_periods = np.zeros((2, mix.speakers))
        self._longest_queue_ms, self._least_kbps, self._last_kbps = 0.0, np.inf, 0.0

    def add_use(self, first: int, *columns: Array) -> None:
        """Take the columns of a LineUse."""
        use = LineUse(*columns)
        speakers = use.talker_kbps[:, : self._mix.speakers]
        self._talker_kbps += speakers.sum(axis=0)
        self._talker_periods += np.count_nonzero(speakers, axis=0)
        self._longest_queue_ms = max(self._longest_queue_ms, float(use.queue_ms.max()))
        self._least_kbps = min(self._least_kbps, float(use.allowed_kbps.min()))
        self._last_kbps = float(use.allowed_kbps[-1])
        self._add_up(
            first,
            **use.split(),
            wire_kbps=use.wire_kbps,
            allowed_kbps=use.allowed_kbps,
            free_kbps=use.allowed_kbps - use.wire_kbps,
            talker_kbps=speakers.sum(axis=1),
            speaking=np.count_nonzero(speakers, axis=1),
            backlog=use.data_backlog,
        )

    def add_arrived(self, first: int, slots: Ints, trusted: Flags, delivered: Array) -> None:
        self._add_up(first, data_bits=8 * delivered)
        self._lost_messages += len(trusted) - int(trusted.sum())

    def _size_figures(self) -> Figures:
        plan = self._packet_plan
        figures: dict[str, Any] = {
            "talkers": plan.talkers,
            "bearers": None,
            "gain": plan.talkers * LINE_RATE / 1000 / plan.line_kbps,
            "line_kbps": plan.line_kbps,
            "codec": plan.codec.name,
            "transport": plan.medium.transport,
            "period_ms": plan.period_ms,
        }
        return figures

    def _bit_figures(self, ends: list[float]) -> Figures:
        sums = self._sums
        periods = sums["frames"] / PERIOD_FRAMES
        figures: dict[str, Any] = {
            **ratio_figure("bits_per_sample", sums["speech_bits"], sums["carried"] * FRAME_SAMPLES),
            **ratio_figure("talker_mean_kbps", sums["talker_kbps"], sums["speaking"]),
            "talker_kbps": [
                float(total / count) if count else None
                for total, count in zip(self._talker_kbps, self._talker_periods, strict=True)
            ],
            "signalling_share": self._packet_plan.signalling_share,
            "control_words_lost": self._lost_messages,
        }
        for name in "wire_kbps", "line_speech_kbps", "line_data_kbps", "line_overhead_kbps", "free_kbps":
            figures |= ratio_figure(name, sums[name], periods)
        return figures | {
            "allowed_kbps": float(sums["allowed_kbps"].sum() / periods.sum()),
            "allowed_least_kbps": self._least_kbps,
            "allowed_last_kbps": self._last_kbps,
            "queue_max_ms": round(self._longest_queue_ms, 1),
            **self._data_figures(periods),
        }

    def _data_figures(self, periods: Array) -> Figures:
        run, sums = self._run, self._sums
        milliseconds = sums["frames"] * FRAME_MS
        goodput = ratio_figure("data_goodput_kbps", sums["data_bits"], milliseconds * run.sends_data)
        steady_kbps = run.steady_kbps or 0
        # A slow source always has a packet or so under way.
        missing = 1 - _KEEPS_UP + 1 / max(steady_kbps * run.seconds, 1e-9)
        keeps_up = sums["data_bits"].sum() >= (1 - missing) * steady_kbps * milliseconds.sum()
        # Little's law.
        return goodput | ratio_figure("data_delay_ms", 8 * sums["backlog"], periods * steady_kbps * keeps_up)
