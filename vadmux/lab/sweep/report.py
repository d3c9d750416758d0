"""A sweep's report: one HTML file that holds its own plots and audio."""

import base64
import io
import math
from collections.abc import Iterable, Sequence
from html import escape

from vadmux import __version__
from vadmux.lab.sweep.experiment import Experiment
from vadmux.lab.sweep.plots import Row, describe, draw, grouped, mean_and_error, shown

_DEFAULT_PLOTS = {
    "link": ["goodput_bps", "data_efficiency", "speech_share", "clipped", "pesq"],
    "trunk": ["gain", "freezeout", "pesq"],
}
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff;
       max-width: 68rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
.cards { display: grid; gap: 1rem; grid-template-columns: repeat(auto-fill, minmax(min(28rem, 100%), 1fr)) }
figure { margin: 0 }
img, audio { width: 100% }
.wide, pre { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap }
th, td { padding: .2rem .8rem; text-align: right; border-bottom: 1px solid #d8dde4 }
pre { background: #f3f5f8; padding: 1rem }
"""


def format_report(experiment: Experiment, rows: Sequence[Row], clips: Sequence[tuple[Row, str]]) -> str:
    """`clips` pairs a point of the grid with a WAV file in base64."""
    measured = {name for row in rows for name, value in row.items() if isinstance(value, int | float)}
    figures = [name for name in experiment.plots or _DEFAULT_PLOTS[experiment.kind] if name in measured]
    failed = [row for row in rows if row["error"]]
    spread = f"means of {experiment.repeats} repeats, ± one standard error"
    summary = (
        f"{len(rows)} {experiment.kind} runs by vadmux {__version__}; {len(failed) or 'none'} failed. "
        f"Figures are {spread if experiment.repeats > 1 else 'of one run each'}."
    )
    sections = {
        "Failed runs": _failures(experiment, failed),
        "Plots": _cards(_plot(experiment, rows, figure) for figure in figures),
        "What the listener heard": _cards(_clip(point, wav) for point, wav in clips),
        "Figures": _table(experiment, rows, figures),
        "The experiment": f"<pre>{escape(experiment.text)}</pre>",
    }
    body = "\n".join(f"<h2>{title}</h2>\n{content}" for title, content in sections.items() if content)
    return (
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<link rel="icon" href="data:,">\n<title>{escape(experiment.title)}</title>\n'
        f"<style>{_STYLE}</style>\n"
        f"<h1>{escape(experiment.title)}</h1>\n<p>{summary}</p>\n{body}\n</html>\n"
    )


def _cards(cards: Iterable[str]) -> str:
    content = "\n".join(cards)
    return content and f'<div class="cards">\n{content}\n</div>'


def _plot(experiment: Experiment, rows: Sequence[Row], figure: str) -> str:
    image = io.BytesIO()
    draw(rows, experiment.grid, figure).savefig(image, format="png", dpi=130, metadata={"Software": None})
    caption = escape(f"{figure} against {next(iter(experiment.grid))}")
    return f'<img alt="{caption}" src="data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}">'


def _clip(point: Row, wav: str) -> str:
    caption = escape(describe(point))
    player = f'<audio controls aria-label="{caption}" src="data:audio/wav;base64,{escape(wav)}"></audio>'
    return f"<figure><figcaption>{caption}</figcaption>{player}</figure>"


def _failures(experiment: Experiment, failed: Sequence[Row]) -> str:
    names = [*experiment.grid, "seed"]
    lines = (f"{describe({name: row[name] for name in names})}: {row['error']}" for row in failed)
    items = "".join(f"<li>{escape(line)}" for line in lines)
    return items and f"<ul>{items}</ul>"


def _table(experiment: Experiment, rows: Sequence[Row], figures: list[str]) -> str:
    lines = ["".join(f"<th>{escape(name)}" for name in [*experiment.grid, *figures])]
    for repeats in grouped(rows, list(experiment.grid)):
        cells = [shown(repeats[0][name]) for name in experiment.grid]
        cells += [_estimate(*mean_and_error(repeats, figure)) for figure in figures]
        lines.append("".join(f"<td>{escape(cell)}" for cell in cells))
    return '<div class="wide" tabindex="0"><table>\n<tr>' + "\n<tr>".join(lines) + "\n</table></div>"


def _estimate(mean: float, error: float) -> str:
    if math.isnan(mean):
        return "-"
    return shown(mean) + ("" if math.isnan(error) else f" ± {shown(float(f'{error:.2g}'))}")
