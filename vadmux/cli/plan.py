"""The plan command."""

import textwrap
from collections.abc import Callable
from contextlib import ExitStack
from typing import TYPE_CHECKING

from vadmux.cli.output import aligned, progress, report, warn
from vadmux.config.commands import PlanCommand
from vadmux.config.effect import without_effect
from vadmux.config.sources import Given

if TYPE_CHECKING:
    from vadmux.lab.planning.planner import Plan
    from vadmux.lab.planning.schemes import SchemeRow

_WIDTH = 100
# The usual grade of service.
_LOW_BLOCKING = 0.01
# A smaller difference in R is within the error of a computed rating.
_CLEARLY_BETTER_R = 3
# With many more calls of Opus than this, one core is not enough for a node.
_CALLS_PER_CORE = 100


def plan(given: Given[PlanCommand]) -> None:
    """Find how many calls fit on a circuit, and how they will sound.

    It compares our trunk with G.711, G.729 and Opus over RTP, and prints the commands for the best of ours.
    """
    from vadmux.lab.corpus import Corpus, load_recordings
    from vadmux.lab.detectors.plots import plot_format
    from vadmux.lab.planning.planner import make_plan, template_run
    from vadmux.lab.planning.plot import plan_figure
    from vadmux.lab.trunk.cautions import material_warnings
    from vadmux.media.files import output_file
    from vadmux.traffic.recording import how_speech_was_found

    options = given.options
    plot_kind = "" if options.plot is None else plot_format(options.plot)
    template = template_run(options)
    with ExitStack() as stack:
        recordings = load_recordings(options.speech, warn)
        inputs = [options.timing, options.noise, *(Corpus(options.speech).files if options.speech else [])]
        file = None if options.plot is None else stack.enter_context(output_file(options.plot, inputs))
        given.warn_of_no_effect(without_effect(options))
        for message in material_warnings(template, recordings):
            warn(message)
        with progress("Planning", 1) as advance:
            result = make_plan(options, template, recordings, advance)
            if file:
                plan_figure(result).savefig(file, format=plot_kind)
    figures = result.figures | {"speech_found": how_speech_was_found(recordings)}
    report(figures, options.as_json, options.plot == "-", _summary(result, options))


def _summary(plan: "Plan", options: PlanCommand) -> str:
    load = (
        ""
        if options.erlangs is None
        else f", offered {options.erlangs:,g} erlang{'s' * (options.erlangs != 1)}"
    )
    quality = (
        "sounds about as good as G.729, before the line's delay and faults"
        if options.min_mos is None
        else f"has a MOS of at least {options.min_mos:g}"
    )
    speech = "the sample call" if options.speech is None else "your recordings"
    opening = (
        f"{options.line_kbps:,g} kbit/s on {options.transport}, with {options.delay_ms:,g} ms of delay"
        f"{load}. Calls fit while each {quality}."
    )
    rates_a_lone_call = any(not row.calls and row.mos is not None for row in plan.schemes)
    notes = [
        f"Measured on {speech}: the talkers' activity ({plan.activity:.0%}), and in our rows the simulator's "
        "rates, delay and goodput in one run. Computed: our calls (from that run, by the binomial law), the "
        "RTP rows, blocking (Erlang B), and every R and MOS (E-model).",
        "Ratings and data are with every call up"
        + "; 'at load' is the mean rate for data at the offered load" * bool(load)
        + ". Our data is goodput, and RTP's is before data's own headers. -vad suppresses silence."
        + " With 0 calls, the rating is that of a lone call." * rates_a_lone_call,
        *_verdicts(plan),
    ]
    paragraphs = [_filled(opening), _table(plan), "\n".join(map(_filled, notes)), *_how_to_start(plan)]
    return "\n\n".join(paragraphs)


def _filled(text: str) -> str:
    return textwrap.fill(text, _WIDTH, break_on_hyphens=False)


def _table(plan: "Plan") -> str:
    has_load = plan.options.erlangs is not None
    columns: list[tuple[str, str, Callable[[SchemeRow], str]]] = [
        ("scheme", "", lambda row: row.scheme + " --fec" * row.fec),
        ("calls", "", lambda row: str(row.calls)),
        *[("blocking", "", lambda row: _percent(row.blocking))] * has_load,
        ("R", "", lambda row: _number(row.r_factor, 0)),
        ("MOS", "", lambda row: _number(row.mos, 1)),
        ("delay", "ms", lambda row: _number(row.delay_ms, 0)),
        ("data", "kbit/s", lambda row: _number(row.data_kbps, 1)),
        *[("at load", "kbit/s", lambda row: _number(row.mean_data_kbps, 1))] * has_load,
        ("speech", "kbit/s", lambda row: _number(row.talker_kbps, 1)),
        ("packets", "ms + bytes", _packets),
        ("source", "", lambda row: row.source),
    ]
    heads = [[title for title, _, _ in columns], [unit for _, unit, _ in columns]]
    return aligned(heads + [[cell(row) for _, _, cell in columns] for row in plan.schemes], gap=2)


def _number(value: float | None, decimals: int) -> str:
    return "-" if value is None else f"{value:,.{decimals}f}"


def _percent(share: float | None) -> str:
    return "<0.1%" if (share or 0) < 0.0005 else f"{share:.1%}"


def _packets(row: "SchemeRow") -> str:
    if row.packet_ms is None:
        return "-"
    return f"{row.packet_ms}, shared" if row.header_bytes is None else f"{row.packet_ms} + {row.header_bytes}"


def _verdicts(plan: "Plan") -> list[str]:
    """Where RTP wins."""
    from vadmux.lab.planning.planner import merit

    best, rtp = plan.best, [row for row in plan.schemes if row.scheme.startswith("rtp") and row.calls]
    if not rtp:
        return [] if best else ["No scheme carries a call of that quality here. Try a lower --min-mos."]
    most = max(rtp, key=merit)
    if not best or merit(most) > merit(best):
        why = (
            "more calls than"
            if not best or most.calls > best.calls
            else "a better rating, and as many calls as"
        )
        return [f"RTP wins here: {most.scheme} has {why} any of ours."]
    verdicts = [f"{best.scheme} carries {best.calls:,}, against {most.calls:,} for the best of RTP."]
    better = [row for row in rtp if (row.r_factor or 0) >= (best.r_factor or 0) + _CLEARLY_BETTER_R]
    if better:
        row = max(better, key=merit)
        verdicts.append(f"RTP wins on rating if {row.calls:,} will do: see {row.scheme}.")
    if enough := [row for row in rtp if row.blocking is not None and row.blocking <= _LOW_BLOCKING]:
        row = max(enough, key=lambda row: row.mean_data_kbps or 0)
        verdicts.append(f"RTP is enough for this load: {row.scheme} blocks under {_LOW_BLOCKING:.0%}.")
        if (row.mean_data_kbps or 0) > (best.mean_data_kbps or 0):
            verdicts.append("It also leaves more for data at that load.")
    return [" ".join(verdicts)]


def _how_to_start(plan: "Plan") -> list[str]:
    from vadmux.lab.planning.planner import KEY_FILE

    if not (best := plan.best):
        return []
    options = plan.options
    advice = {
        "udp": "Between two machines, give rx's address to both."
        + " They will then need a key, so plan with --keyed." * (not options.keyed),
        "serial": f"On the real line, each address is serial:DEVICE?baud={1000 * options.line_kbps:.0f}.",
        "sync": "A node reaches such a line through a byte stream, on which it counts ten bits to the byte.",
    }[options.transport]
    if best.calls > _CALLS_PER_CORE:
        advice += " So many calls may be more than one node's CPU can code."
    make_key = f"test -e {KEY_FILE} || (umask 077; openssl rand -hex 32 > {KEY_FILE})"
    commands = [make_key] * options.keyed + list(plan.commands.values())
    return [
        "\n".join(
            [
                _filled(f"To start {best.scheme} on this machine. {advice}"),
                *(f"  {each}" for each in commands),
            ]
        )
    ]
