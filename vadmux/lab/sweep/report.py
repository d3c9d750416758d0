"""A sweep's report: one HTML file that holds its own plots and audio."""

import base64
import math
from collections.abc import Iterable, Sequence
from html import escape

from vadmux import __version__
from vadmux.lab.sweep.estimates import Row, estimate, grouped
from vadmux.lab.sweep.experiment import Experiment
from vadmux.lab.sweep.material import Material
from vadmux.lab.sweep.panels import MAX_PANELS, saved, split_settings
from vadmux.lab.sweep.plots import draw
from vadmux.lab.sweep.quantities import UNBOUNDED, axis_label
from vadmux.lab.sweep.runs import DETAILS, RunOutcome, defaults
from vadmux.lab.sweep.trade_offs import draw_trade_off, figures_in
from vadmux.lab.sweep.wording import (
    bare_value,
    capitalised,
    describe,
    meaning,
    name_and_unit,
    plain_value,
    plainly,
    shown,
)
from vadmux.traffic.recording import how_speech_was_found
from vadmux.units import SAMPLE_RATE

_DEFAULT_PLOTS = {
    "link": ["call_goodput_bps", "data_efficiency", "speech_share", "clipped", "pesq"],
    "trunk": ["gain", "blocking", "freezeout", "speech_lost", "wait_mean_ms", "talker_mean_kbps", "pesq"],
}
_NEEDS = dict.fromkeys(
    ("pesq", "pesq_speech", "stoi", "equipment_impairment", "r_factor", "mos"),
    "; it needs speech, and score or scored_talkers",
) | {
    "data_delay_ms": "; the data never keeps up, so its delay grows without limit",
    "data_goodput_kbps": "; with line_kbps, it needs data_kbps or data_floor_kbps",
}
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff;
       max-width: 68rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
.cards { display: grid; gap: 1rem; grid-template-columns: repeat(auto-fill, minmax(min(28rem, 100%), 1fr)) }
figure { margin: 0 }
figcaption, small { font-size: .9rem; color: #414b59 }
.notice { background: #fff4d6; border-left: 4px solid #d99a00; padding: .6rem 1rem }
img, audio { width: 100% }
.wide, pre { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap }
th { white-space: normal; overflow-wrap: normal; vertical-align: bottom }
th, td { padding: .2rem .8rem; text-align: right; border-bottom: 1px solid #d8dde4 }
.words table { white-space: normal }
.words th, .words td { text-align: left; vertical-align: top; overflow-wrap: normal }
pre { background: #f3f5f8; padding: 1rem }
"""


_PLOT_TYPES = {"png": "image/png", "svg": "image/svg+xml", "pdf": "application/pdf"}
# Settings whose defaults a caption states, because a reader needs them.
_ALWAYS_STATED = ("detector", "seconds", "activity", "talkspurt_s")
_SYNTHETIC = (
    '<p class="notice">The speech is vadmux\'s synthetic sample call, not real speech. Before you publish '
    "these figures, set <code>speech</code> in the experiment to a folder of recordings.</p>"
)


def format_report(
    experiment: Experiment,
    rows: Sequence[Row],
    clips: Sequence[tuple[Row, RunOutcome]],
    material: Material,
    warnings: Sequence[str] = (),
) -> tuple[str, dict[str, bytes]]:
    """The page, and its plots as files by name. `clips` pairs points of the grid with their audio."""
    figures, left_out = _chosen(experiment, rows)
    failed = [row for row in rows if row["error"]]
    summary = f"{len(rows)} {experiment.kind} runs by vadmux {__version__}; {len(failed) or 'none'} failed."
    summary += f" {how_speech_was_found(material.recordings)}" * bool(experiment.speech)
    conditions = _conditions(experiment, material)
    files: dict[str, bytes] = {}
    wanted = {"-against-".join(names): names for names in map(figures_in, experiment.plots or figures)}
    drawn = {plot: names for plot, names in wanted.items() if set(names) <= set(figures) - left_out.keys()}
    for plot, names in drawn.items():
        drawing = (draw if len(names) == 1 else draw_trade_off)(rows, experiment.grid, *names)
        files |= {f"{plot}.{kind}": saved(drawing, kind) for kind in _PLOT_TYPES}
    sections = {
        "Failed runs": _failures(experiment, failed),
        "Settings": _settings(experiment),
        "Plots": _cards(_plot(experiment, rows, names, conditions, files) for names in drawn.values())
        + "".join(f"<p>{escape(note)}</p>" for note in left_out.values()),
        "What was said, and what was heard": _clips(experiment, clips),
        "Figures": _table(experiment, rows, figures, [point for point, _ in clips]),
        "The experiment": f"<pre>{escape(experiment.text)}</pre>",
    }
    body = "\n".join(f"<h2>{title}</h2>\n{content}" for title, content in sections.items() if content)
    notice = _SYNTHETIC * (experiment.speech is None)
    notice += "".join(f'<p class="notice">Warning: {escape(_as_text(each))}.</p>' for each in warnings)
    page = (
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<link rel="icon" href="data:,">\n<title>{escape(experiment.title)}</title>\n'
        f"<style>{_STYLE}</style>\n"
        f"<h1>{escape(experiment.title)}</h1>\n<p>{summary}</p>\n{notice}{body}\n</html>\n"
    )
    return page, files


def _chosen(experiment: Experiment, rows: Sequence[Row]) -> tuple[list[str], dict[str, str]]:
    """The figures for the table, and for those of them that would make an empty plot, why."""
    figures, left_out = [], {}
    plots = experiment.plots or _DEFAULT_PLOTS[experiment.kind]
    for name in dict.fromkeys(name for plot in plots for name in figures_in(plot)):
        values = {row[name] for row in rows if isinstance(row.get(name), int | float)}
        is_blank = any(row.get(name, "") is None for row in rows)
        if not experiment.plots and (not values or (name == "wait_mean_ms" and values == {0})):
            continue
        label, scale = axis_label(name)
        if is_blank and not values:
            left_out[name] = f"There is no plot of {label}: no run has a value for it{_NEEDS.get(name, '')}."
        elif values == {0} or (len(values) == 1 and name == "gain" and not experiment.plots):
            left_out[name] = f"There is no plot of {label}: it is {shown(min(values) * scale)} in every run."
        figures += [name] * bool(values or is_blank)
    return figures, left_out


def _as_text(message: str) -> str:
    """A file name may hold bytes that are not text."""
    return message.encode(errors="replace").decode()


def _cards(cards: Iterable[str]) -> str:
    content = "\n".join(cards)
    return content and f'<div class="cards">\n{content}\n</div>'


def _fixed_settings(experiment: Experiment) -> dict[str, object]:
    """Those that the experiment gives, and the defaults that a reader needs."""
    given = experiment.settings.keys() | experiment.grid.keys()
    has_own_timing = "timing" in given or experiment.settings.get("whole_calls")
    stated = _ALWAYS_STATED[: 2 if has_own_timing else None]
    implied = {
        name: value
        for name, value in defaults(experiment.kind).items()
        if name in stated and name not in given
    }
    single = {name: values[0] for name, values in experiment.grid.items() if len(values) == 1}
    settings = {name: value for name, value in experiment.settings.items() if name not in DETAILS}
    return settings | single | implied


def _settings(experiment: Experiment) -> str:
    values = experiment.grid | {name: [value] for name, value in _fixed_settings(experiment).items()}
    lines = [
        [
            name_and_unit(key)[0],
            ", ".join(plain_value(key, each) for each in own),
            meaning(experiment.kind, key),
            key,
        ]
        for key, own in values.items()
    ]
    return _as_table(["setting", "values", "meaning", "its key in the experiment"], lines, "wide words")


def _conditions(experiment: Experiment, material: Material) -> str:
    minutes = sum(len(recording.samples) for recording in material.recordings) / SAMPLE_RATE / 60
    speech = "the synthetic sample call"
    if experiment.speech:
        speech = f"{len(material.recordings)} recordings ({minutes:.1f} min) in {experiment.speech.name}"
    repeats = f"means of {experiment.repeats} repeats" if experiment.repeats > 1 else "one run each"
    return f"{capitalised(plainly(_fixed_settings(experiment)))}. Speech: {speech}. Points are {repeats}"


def _data(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"


def _plot(
    experiment: Experiment, rows: Sequence[Row], names: list[str], conditions: str, files: dict[str, bytes]
) -> str:
    plot, figure, grid = "-against-".join(names), names[0], experiment.grid
    title = capitalised(f"{axis_label(figure)[0]}, against {axis_label([*names, *grid][1])[0]}")
    points = [estimate(repeats, figure) for repeats in grouped(rows, list(grid))]
    bars = "; bars are 95% intervals" * any(point.interval.low < point.interval.high for point in points)
    varied = [key for key, values in grid.items() if len(values) > 1]
    meanings = ((capitalised(name_and_unit(key)[0]), meaning(experiment.kind, key)) for key in varied)
    explained = "".join(f"<i>{escape(name)}.</i> {escape(words)} " for name, words in meanings)
    caption = f"{conditions}{bars}."
    if figure == "gain" and any("talkers_at_least" in row for row in rows):
        caption += " A bar covers the range that the search left for the number of talkers."
    by_line, by_panel = split_settings(grid)
    if by_line and not names[1:]:
        caption += " Points that would overlap are set slightly apart."
    if (panels := len(grouped(rows, by_panel))) > MAX_PANELS:
        caption += f" Only the first {MAX_PANELS} of {panels} panels are drawn; the table has every figure."
    if any(point.unbounded for point in points):
        caption += f' Where a point says "{UNBOUNDED}", the queue might never empty in a longer run.'
    if missing := len(rows) - sum(point.repeats for point in points):
        caption += f" {missing} of {len(rows)} runs have no value for this figure and are left out."
    data = {kind: _data(mime, files[f"{plot}.{kind}"]) for kind, mime in _PLOT_TYPES.items()}
    links = (f'<a download="{plot}.{kind}" href="{data[kind]}">{kind.upper()}</a>' for kind in ("svg", "pdf"))
    image = f'<img alt="{escape(title)}" src="{data["png"]}">'
    text = f"<b>{escape(title)}.</b> {explained}<br>{escape(caption)} {' · '.join(links)}"
    return f"<figure>{image}<figcaption>{text}</figcaption></figure>"


def _clips(experiment: Experiment, clips: Sequence[tuple[Row, RunOutcome]]) -> str:
    if not clips:
        return ""
    points = math.prod(map(len, experiment.grid.values()))
    which = "Every point has" if len(clips) == points else f"{len(clips)} of the {points} points have"
    whose = "the first talker" if experiment.kind == "trunk" else "the near end"
    note = f"{which} audio, and the table of figures gives each one's clip. "
    note += f"A clip is the start of what {whose} said in the run with seed {experiment.seed}."
    if len(clips) > 1:
        is_same = len({outcome.original for _, outcome in clips}) == 1
        note += " All have the same original." if is_same else " The settings change the original too."
    cards = _cards(_clip(number, *clip) for number, clip in enumerate(clips, 1))
    return f"<p>{note}</p>\n{cards}"


def _clip(number: int, point: Row, outcome: RunOutcome) -> str:
    caption = escape(f"Clip {number}. {capitalised(plainly(point))}")
    players = (
        f'<small>{name}</small><audio controls aria-label="{name}: {caption}" '
        f'src="data:audio/wav;base64,{escape(wav)}"></audio>'
        for name, wav in (("Original", outcome.original), ("Heard", outcome.clip))
    )
    return f"<figure><figcaption><b>{caption}</b></figcaption>{''.join(players)}</figure>"


def _failures(experiment: Experiment, failed: Sequence[Row]) -> str:
    names = [*experiment.grid, "seed"]
    lines = (f"{describe({name: row[name] for name in names})}: {row['error']}" for row in failed)
    items = "".join(f"<li>{escape(line)}" for line in lines)
    return items and f"<ul>{items}</ul>"


def _table(experiment: Experiment, rows: Sequence[Row], figures: list[str], with_audio: list[Row]) -> str:
    if "gain" in figures and experiment.kind == "trunk" and "talkers" not in [*experiment.grid, *figures]:
        place = figures.index("gain")
        figures = [*figures[:place], "talkers", *figures[place:]]
    headings = [axis_label(name)[0] for name in [*experiment.grid, *figures]]
    lines = []
    for repeats in grouped(rows, list(experiment.grid)):
        point = {name: repeats[0][name] for name in experiment.grid}
        cells = [bare_value(*setting) for setting in point.items()]
        cells += [_cell(repeats, figure) for figure in figures]
        lines.append(cells + ([f"clip {with_audio.index(point) + 1}"] if point in with_audio else []))
    note = (
        "<p>± or a range in brackets gives a 95% interval. results.csv has every figure of every run.</p>\n"
    )
    return note + _as_table(headings + ["audio"] * bool(with_audio), lines, "wide")


def _as_table(headings: list[str], lines: list[list[str]], classes: str) -> str:
    rows = ["".join(f"<th>{escape(heading)}" for heading in headings)]
    rows += ["".join(f"<td>{escape(cell)}" for cell in line) for line in lines]
    return f'<div class="{classes}" tabindex="0"><table>\n<tr>' + "\n<tr>".join(rows) + "\n</table></div>"


def _cell(repeats: Sequence[Row], figure: str) -> str:
    interval, count, unbounded = estimate(repeats, figure)
    if not count:
        return UNBOUNDED if unbounded else "no value"
    interval = interval.times(axis_label(figure)[1])
    text = interval.in_words() if interval.low < interval.high else shown(interval.value)
    text += f"; {UNBOUNDED} in the long run" * unbounded
    return text + f" ({count} of {len(repeats)} repeats)" * (count < len(repeats))
