"""A sweep's output folder: the journal that lets it resume, the record of its settings, and the table."""

import csv
import io
import itertools
import json
import math
import re
import shutil
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from vadmux.errors import VadmuxError
from vadmux.lab.sweep.quantities import UNBOUNDED
from vadmux.lab.sweep.runs import DETAILS, RunOutcome
from vadmux.media.files import output_file

RESULTS_VERSION = 1
MANIFEST, JOURNAL, TABLE, REPORT = "sweep.json", "runs.jsonl", "results.csv", "report.html"
PLOTS, RUNS = "plots", "runs"


def detail_file(key: str, detail: str) -> str:
    return f"{RUNS}/{key}-{DETAILS[detail]}"


class SweepFolder:
    """A sweep's output folder. It keeps each finished run under a digest of all that decides its result."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.finished: dict[str, RunOutcome] = {}
        # The versions of the libraries that made those runs, the latest first.
        self.libraries: list[dict[str, str]] = []
        self._made_by: object = None
        self._plots: list[str] = []
        if path.exists() and not path.is_dir():
            raise VadmuxError(f"{path} is not a folder")
        if (path / MANIFEST).exists():
            self._check_manifest()
            self._read_journal()
        elif taken := [name for name in (JOURNAL, TABLE, REPORT) if (path / name).exists()]:
            raise VadmuxError(f"{path / taken[0]} was not made by a sweep; choose another folder")

    def keep_earlier_results(self, version: str) -> Path | None:
        """Another release's figures differ and may have been published, so they are copied, not replaced."""
        if self._made_by in (None, version):
            return None
        name = "vadmux-" + re.sub(r"[^\w.]", "_", str(self._made_by))[:40]
        names = (name + (f"-{number}" if number > 1 else "") for number in itertools.count(1))
        kept = next(self.path / name for name in names if not (self.path / name).exists())
        kept.mkdir()
        for name in (MANIFEST, JOURNAL, TABLE, REPORT):
            with suppress(FileNotFoundError):
                shutil.copy2(self.path / name, kept)
        if (self.path / PLOTS).is_dir():
            shutil.copytree(self.path / PLOTS, kept / PLOTS)
        return kept

    def start(self, manifest: Mapping[str, object]) -> None:
        self.path.mkdir(parents=True, exist_ok=True)
        self.write(
            MANIFEST,
            json.dumps({"results_version": RESULTS_VERSION, **manifest, "plot_files": self._plots}, indent=1)
            + "\n",
        )

    def record(self, key: str, outcome: RunOutcome) -> None:
        for detail, content in outcome.details.items():
            self.write(detail_file(key, detail), content)
        self.finished[key] = outcome._replace(details={})
        entry = {name: value for name, value in outcome._asdict().items() if name != "details"}
        with (self.path / JOURNAL).open("a", encoding="utf-8") as journal:
            # The newline comes first, so that a line torn by a kill does not take the next one with it.
            journal.write("\n" + json.dumps({"key": key, **entry}))

    def write(self, name: str, content: str | bytes) -> None:
        (self.path / name).parent.mkdir(exist_ok=True)
        with output_file(self.path / name) as file:
            file.write(content.encode() if isinstance(content, str) else content)

    def replace_plots(self, plots: Mapping[str, bytes]) -> None:
        """Plots that an earlier sweep made here and this one does not would pass for current."""
        for name in self._plots:
            (self.path / PLOTS / Path(name).name).unlink(missing_ok=True)
        for name, content in plots.items():
            self.write(f"{PLOTS}/{name}", content)
        self._plots = list(plots)
        self.start(json.loads((self.path / MANIFEST).read_bytes()))

    def _check_manifest(self) -> None:
        version = None
        with suppress(ValueError, KeyError, TypeError):
            manifest = json.loads((self.path / MANIFEST).read_bytes())
            version, self._made_by = manifest["results_version"], manifest["vadmux_version"]
            self._plots = [str(name) for name in manifest.get("plot_files", [])]
            self.libraries = [dict(each) for each in (manifest["libraries"], *manifest["earlier_libraries"])]
        if version != RESULTS_VERSION:
            raise VadmuxError(f"{self.path / MANIFEST} is not from this kind of sweep; choose another folder")

    def _read_journal(self) -> None:
        with suppress(FileNotFoundError), (self.path / JOURNAL).open("rb") as journal:
            for line in journal:
                with suppress(ValueError, KeyError, TypeError):
                    entry = json.loads(line)
                    if not entry["error"]:
                        self.finished[entry["key"]] = RunOutcome(
                            entry["figures"], "", entry["clip"], entry.get("original", "")
                        )


def _cell(value: object) -> object:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, list):
        value = " ".join(value)
    if isinstance(value, float):
        return UNBOUNDED if value == math.inf else f"{value:.10g}"
    # A spreadsheet would run text that starts like a formula.
    return "'" + value if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")) else value


def format_table(rows: Sequence[Mapping[str, Any]]) -> str:
    """One run a row and one variable a column, with `error` last."""
    columns = sorted({name: None for row in rows for name in row}, key=lambda name: name == "error")
    text = io.StringIO()
    writer = csv.DictWriter(text, columns, lineterminator="\n")
    writer.writeheader()
    writer.writerows({name: _cell(value) for name, value in row.items()} for row in rows)
    return text.getvalue()
