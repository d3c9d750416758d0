"""Regenerates the detectors in docs/measurements.md: python -m benchmarks.detectors [CORPUS]"""

import dataclasses
import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TypeAlias

from benchmarks.paper_claims import claims
from testbed.places import CORPUS, ROOT, need_folder
from vadmux.detect.names import BUILT_IN, detector_class
from vadmux.lab.corpus import Corpus
from vadmux.lab.detectors.evaluate import Evaluation, evaluate_detectors
from vadmux.lab.detectors.plots import draw_curves
from vadmux.lab.detectors.scores import Score

PAGE = ROOT / "docs" / "measurements.md"
PLOT = ROOT / "docs" / "images" / "detectors.png"
CALLS = ("room-40db", "room-20db", "white-20db", "white-10db", "white-0db", "bike-15db", "dishes-15db")
REAL = ("phone", "meetings", "labelled", "noisy/30db", "noisy/15db", "noisy/5db")
PLOTTED = ("phone", "meetings", "labelled", "noisy/15db")
FIRST = ["stepsize", "robust", "silero", "webrtc"]
NAMES = FIRST + [name for name in BUILT_IN if name not in (*FIRST, "always")]
Results: TypeAlias = Mapping[str, list[Evaluation]]


def table(heading: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in (heading, ["---"] * len(heading), *rows))


def scores(results: Results) -> str:
    def cell(found: Score) -> str:
        return f"{100 * found.clipped:.{2 if found.clipped < 0.01 else 1}f} / {100 * found.reclaimed:.0f}"

    rows = zip(NAMES, *results.values(), strict=True)
    return table(
        ["detector", *results], ([f"`{name}`", *(cell(one.score) for one in row)] for name, *row in rows)
    )


def costs(results: Results) -> str:
    by_name = dict(zip(NAMES, zip(*results.values(), strict=True), strict=True))
    cpu_seconds = {name: sum(one.cpu_seconds for one in row) for name, row in by_name.items()}

    def cells(name: str, first: Evaluation) -> list[str]:
        settings = dataclasses.asdict(detector_class(name).Settings())
        return [
            f"`{name}`",
            *(f"{ms:.0f}" for ms in (first.delay_ms, first.lookahead_ms, first.hangover_ms)),
            f"{cpu_seconds['silero'] / cpu_seconds[name]:.0f}",
            ", ".join(f"`{key}={value:.7g}`" for key, value in settings.items()),
        ]

    heading = ["detector", "delay, ms", "look-ahead, ms", "hangover, ms", "times Silero's speed", "settings"]
    return table(heading, (cells(name, row[0]) for name, row in by_name.items()))


def main(corpus: str | Path = CORPUS) -> None:
    paths = {name: need_folder(Path(corpus, name)) for name in REAL} | {
        name: need_folder(Path(corpus, "calls", name)) for name in CALLS
    }
    folders = {name: list(Corpus(path).labelled()) for name, path in paths.items()}
    results = {name: evaluate_detectors(folder, NAMES) for name, folder in folders.items()}
    tables = {
        "real": scores({name: results[name] for name in REAL}),
        "calls": scores({name: results[name] for name in CALLS}),
        "costs": costs(results),
        "claims": table(["detector", "claim", "measured"], claims(folders)),
    }
    print(*tables.values(), sep="\n")
    page = PAGE.read_text()
    for name, text in tables.items():
        page = re.sub(f"(?s)(<!-- {name} -->\n).*?(<!-- end -->)", rf"\g<1>\n{text}\n\g<2>", page)
    PAGE.write_text(page)
    with PLOT.open("wb") as file:
        draw_curves(
            {name: evaluate_detectors(folders[name], FIRST, curves=True) for name in PLOTTED}, file, "png"
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
