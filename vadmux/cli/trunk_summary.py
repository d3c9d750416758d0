"""A trunk run's main figures, for a person to read."""

import textwrap
from typing import Any

from vadmux.cli.output import DATAGRAM_LABELS, FEC_LABELS, LATENCY_LABELS, grouped, shown
from vadmux.config.shares import percent
from vadmux.lab.trunk.cautions import has_no_bound
from vadmux.lab.trunk.settings import TrunkRun

_WIDTH = 100
_ENDS = ("", "far_")
_NARROWING_LABELS = {
    "allowed_least_kbps": "least rate allowed",
    "allowed_last_kbps": "rate allowed at the end",
    "queue_max_ms": "longest queue",
}
_ADMISSION_LABELS = {"blocking_by_admission": "refused for freeze-out", "most_calls": "most admitted at once"}


def summary(run: TrunkRun, figures: dict[str, Any], limits: dict[str, float | None]) -> str:
    """`limits` has what a search kept within, by the words for it."""
    size = f"{run.talkers:,} talker{'s' * (run.talkers > 1)}{' at each end' * run.duplex}"
    lines = [f"{size} on {run.line_in_words()}: a gain of {figures['gain']:.2f}"]
    if run.erlangs is not None:
        load = f"{run.erlangs:,g} erlang{'s' * (run.erlangs != 1)}, in calls of {run.call_s:,g} s"
        lines = [f"{load}, offered to {lines[0].partition(':')[0].replace('talker', 'channel')}"]
    if run.line_kbps is not None:
        coding = f"{figures['codec']} in periods of {figures['period_ms']} ms"
        lines.append(f"Format 3: {coding}, on {run.transport}{', with a key' * run.keyed}.")
    if within := [f"{percent(limit)} {words}" for words, limit in limits.items() if limit is not None]:
        least, most = figures["talkers_at_least"], figures["talkers_at_most"]
        lines.append(f"That is the most within {' and '.join(within)} in the long run.")
        if least < most:
            low, high = (figures["gain"] * talkers / run.talkers for talkers in (least, most))
            lines.append(f"The true number is {least} to {most}, a gain of {low:.2f} to {high:.2f}.")
    rows = _in_words(run, figures)
    lines += ["", grouped(rows, _groups(run, figures)), ""]
    notes = (
        figures["speech_found"],
        "" if run.sends_data else "No data was sent; --data-kbps or --data-floor-kbps sends some.",
        f"Blocking is of {figures['calls_offered']:,} calls, run without audio." if run.erlangs else "",
        f"Measured over {figures['seconds']:,g} s; ± or ( ) is a 95% interval. --json has every figure.",
    )
    return "\n".join(lines + [textwrap.fill(note, _WIDTH) for note in notes if note])


def _groups(run: TrunkRun, figures: dict[str, Any]) -> dict[str, dict[str, str]]:
    groups = {
        "Calls": {
            "blocking": "refused",
            "blocking_theory": "refused, by Erlang B",
            **({} if run.admit_freezeout is None else _ADMISSION_LABELS),
            "carried_erlangs": "under way, in the long run",
            "mean_calls": "under way, in this run",
        },
        "Speech": {
            "speech_lost": "lost to listeners",
            "freezeout": "frozen out",
            "freezeout_theory": "frozen out, binomial estimate",
            "activity": "time wanting a bearer" if run.bearers else "time wanting the line",
            "activity_spoken": "time truly talking",
            "bits_per_sample": "bits a sample",
            "talker_mean_kbps": "rate while speaking",
            "talker_kbps": "lowest and highest talker",
            "echo_channels": "channels with echo",
            "pesq": "PESQ (1 to 4.6)",
            "pesq_speech": "PESQ, without comfort noise",
            "stoi": "STOI (0 to 1)",
            "r_factor": "E-model rating R (0 to 93)",
            "mos": "E-model MOS (1 to 4.4)",
            "delay_ms": "delay, before any wait" if run.max_wait_ms else "delay",
        },
        "Clips": {"clips": "number", "clip_mean_ms": "mean length", "clip_p95_ms": "95% are within"},
        "Waits": {
            "waited_share": "talkspurts that waited",
            "wait_mean_ms": "mean of all talkspurts",
            "wait_p95_ms": "95% are within",
        },
        "Voice-band data": {"modems": "channels", "modem_full_rate_share": "time at the full rate"},
        "Data": {
            "data_goodput_kbps": "goodput",
            # On bearers it counts only the queue, and in format 3 the whole way.
            "data_delay_ms": f"mean {'wait' if run.bearers else 'latency'} at {run.data_kbps:,g} kbit/s",
            **LATENCY_LABELS,
        },
        "Line": _line_labels(run, figures),
        "Error correction": FEC_LABELS,
        "Network": DATAGRAM_LABELS,
    }
    for title, name in ("Clips", "clips"), ("Voice-band data", "modems"):
        if not (figures[name] or figures.get(f"far_{name}")):
            del groups[title]
    if not run.max_wait_ms:
        del groups["Waits"]
    if not (run.loss or run.reorder_ms):
        del groups["Network"]
    return groups


def _line_labels(run: TrunkRun, figures: dict[str, Any]) -> dict[str, str]:
    labels = {
        "wire_kbps": f"on an IP network{', with a key' * run.keyed}" if run.bearers else "sent, in all",
        "line_speech_kbps": "speech",
        "line_data_kbps": "data",
        "line_overhead_kbps": "overhead",
        "free_kbps": "left free",
    }
    if run.rate_changes or any(
        figures.get(f"{end}allowed_least_kbps") != figures.get(f"{end}line_kbps") for end in _ENDS
    ):
        labels |= _NARROWING_LABELS
    if any(figures.get(f"{end}control_words_lost") for end in _ENDS):
        labels["control_words_lost"] = (
            "periods of 10 ms lost" if run.bearers else "time lost, in units of 10 ms"
        )
    return labels


def _in_words(run: TrunkRun, figures: dict[str, Any]) -> dict[str, Any]:
    # These settings bound the intervals of goodput, calls and waits.
    rows = {"bearers": run.bearers, "talkers": run.talkers, "max_wait_ms": run.max_wait_ms, **figures}
    for key in {"talker_kbps", "far_talker_kbps"} & set(figures):
        rates = [rate for rate in figures[key] if rate]
        rows[key] = f"{min(rates):.1f} and {max(rates):.1f} kbit/s" if len(rates) > 1 else None
    if not run.reports_data_delay:
        return rows
    for key in {"data_delay_ms", "far_data_delay_ms"} & set(figures):
        if figures[key] is None:
            rows[key] = "grows without limit: the line cannot keep up"
        elif has_no_bound(figures[key], figures[f"{key}_ci"]):
            rows[key] = f"{shown(key, figures[key])}; may grow without limit in a longer run"
    return rows
