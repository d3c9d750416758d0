"""The plan of a circuit: a row for each scheme, and the commands that start the best of ours."""

import shlex
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import partial
from typing import Any

from vadmux.config.commands import COMMANDS
from vadmux.config.option import build, declared
from vadmux.config.planning import PlanOptions
from vadmux.config.trunk import HIGHEST_KBPS
from vadmux.config.voice import ORACLE, DetectorOptions
from vadmux.errors import VadmuxError, setting
from vadmux.lab.planning.rtp import rtp_schemes
from vadmux.lab.planning.schemes import Scheme, SchemeRow
from vadmux.lab.planning.trunks import TrunkScheme
from vadmux.lab.trunk.settings import TrunkRun
from vadmux.lab.trunk.survey import Survey
from vadmux.packet_trunk.codecs import BUILT_IN, find_codec
from vadmux.packet_trunk.link.medium import SERIAL, UDP, Medium
from vadmux.traffic.recording import Recording
from vadmux.traffic.timing import read_timing
from vadmux.units import FRAME_MS

_SURVEY_TALKERS, _SURVEY_S = 48, 30
# FEC costs calls, so it is chosen only if it adds this much to the rating.
_WORTH_PARITY_R = 3
_ADDRESS, KEY_FILE = "127.0.0.1:7000", "link.key"


@dataclass(frozen=True, repr=False)
class Plan:
    """How many calls fit on a circuit, by each scheme.

    `best` is our scheme with the most calls, and `commands` has the "rx" and "tx" commands that start it.
    They are None and empty if none of ours carries a call. `activity` is the share of the time that a talker
    was found to want the line.
    """

    schemes: list[SchemeRow]
    best: SchemeRow | None
    commands: dict[str, str]
    activity: float
    options: PlanOptions
    # The calls of each scheme, in the same order, on a line of any rate.
    calls_at: Callable[[float], list[int]] = field(compare=False)

    @property
    def figures(self) -> dict[str, Any]:
        """The JSON keys of `vadmux plan`."""
        given = ("line_kbps", "transport", "keyed", "erlangs", "min_mos")
        return {
            **{name: getattr(self.options, name) for name in given},
            "activity": self.activity,
            "schemes": [asdict(row) for row in self.schemes],
            "best": self.best and self.best.scheme,
            "commands": self.commands,
        }

    def __repr__(self) -> str:
        calls = ", ".join(f"{row.scheme} {row.calls}" for row in self.schemes)
        return f"<Plan of {self.options.line_kbps:g} kbit/s, in calls: {calls}>"


def template_run(options: PlanOptions) -> TrunkRun:
    """The talkers and the line that each simulated trunk has. Its files are read now, once."""
    if options.detector == ORACLE:
        raise VadmuxError(f"a live node has no {ORACLE}; give another {setting('detector')}")
    timing = None if options.timing is None else read_timing(options.timing)
    sizes = {"talkers": 1, "line_kbps": HIGHEST_KBPS, "erlangs": None}
    run = build(TrunkRun, options, timing=timing, **sizes)
    noise = run.added_noise()
    return build(TrunkRun, options, timing=timing, noise=noise and noise.source, **sizes)


def make_plan(
    options: PlanOptions,
    template: TrunkRun,
    recordings: Sequence[Recording],
    progress: Callable[[float], None] = lambda share: None,
) -> Plan:
    """`progress` is told the share of the work that is done."""
    survey = Survey(template, recordings, _SURVEY_TALKERS, recorded=False)
    survey.listen(_SURVEY_S)

    def activity_in(packet_ms: int) -> float:
        return survey.activity(period_frames=packet_ms // FRAME_MS)

    is_faulty = any((options.ber, options.loss, options.burst_rate, options.slip_rate))
    variants = [
        [TrunkScheme(options, find_codec(name), fec, activity_in) for fec in (False, True)[: 1 + is_faulty]]
        for name in sorted(BUILT_IN, reverse=True)
    ]
    trunks = [scheme for each in variants for scheme in each]

    def advance(done: int, share: float) -> None:
        progress((done + share) / (len(trunks) + 1))

    for done, scheme in enumerate(trunks, 1):
        scheme.simulate(template, recordings, partial(advance, done))
    ours = [_with_or_without_fec(each) for each in variants]

    def schemes_on(line_kbps: float) -> list[Scheme]:
        return [*ours, *rtp_schemes(options, activity_in, line_kbps)]

    rows = [scheme.row() for scheme in schemes_on(options.line_kbps)]
    best = max((row for row in rows[: len(ours)] if row.calls), key=merit, default=None)
    return Plan(
        rows,
        best,
        _commands(options, best) if best else {},
        activity_in(FRAME_MS),
        options,
        lambda line_kbps: [scheme.calls_that_fit(line_kbps) for scheme in schemes_on(line_kbps)],
    )


def merit(row: SchemeRow) -> tuple[int, float]:
    """More calls win, and then the better rating."""
    return row.calls, row.r_factor or 0


def _with_or_without_fec(variants: Sequence[TrunkScheme]) -> TrunkScheme:
    if variants[0].options.min_mos is not None:
        return max(variants, key=lambda scheme: merit(scheme.row()))

    def sound(scheme: TrunkScheme) -> tuple[bool, float]:
        row = scheme.row()
        return row.calls > 0, (row.r_factor or 0) - _WORTH_PARITY_R * scheme.fec

    return max(variants, key=sound)


def _commands(options: PlanOptions, row: SchemeRow) -> dict[str, str]:
    """They run on one machine as they stand. A stream stands in for a serial port or a synchronous line."""
    address, line_kbps = _ADDRESS, options.line_kbps
    if options.transport != UDP:
        # A node counts a start and a stop bit on every stream, though a synchronous line has none.
        line_kbps = min(Medium(SERIAL).kbps(Medium(options.transport).byte_rate(line_kbps)), HIGHEST_KBPS)
        address = f"tcp://{address}"
    settings = {
        "talkers": row.calls,
        "line_kbps": f"{line_kbps:.10g}",
        "codec": row.scheme.removeprefix("vadmux-"),
        "period_ms": row.packet_ms,
        "fec": row.fec,
        "key_file": options.keyed and KEY_FILE,
        "detector": options.detector != DetectorOptions.detector and options.detector,
    }
    return {
        "rx": _command("rx", {"link_listen": address, **settings}),
        "tx": _command("tx", {"link": address, **settings}),
    }


def _command(name: str, settings: Mapping[str, object]) -> str:
    words = ["vadmux", name]
    for option, value in settings.items():
        if value:
            words += [f"--{declared(COMMANDS[name])[option].flag}", *([] if value is True else [str(value)])]
    return shlex.join(words)
