"""What a sweep's reader must be told: settings that do nothing, and figures that mislead."""

import statistics
from collections import Counter
from collections.abc import Sequence

from vadmux.config.effect import no_effect_warning
from vadmux.lab.sweep.estimates import Row, grouped
from vadmux.lab.sweep.experiment import Experiment, Job
from vadmux.lab.sweep.material import Material
from vadmux.lab.sweep.runs import NO_NOISE, RunOutcome, TrunkStudy, make_run
from vadmux.lab.sweep.wording import describe
from vadmux.lab.trunk.cautions import few_calls_warning, lost_speech_warning, material_warnings

# These columns name a link's stretches of audio, and are no part of its result.
_SOURCES = ("recording", "far_recording")


def about_settings(
    experiment: Experiment, jobs: Sequence[Job], outcomes: Sequence[RunOutcome], material: Material
) -> list[str]:
    """The runs know why a setting cannot matter. The results show any axis that merely did not."""
    given = [*experiment.settings, *experiment.grid, *["speech"] * bool(experiment.speech)]
    ineffective: Counter[tuple[str, str]] = Counter()
    about_material: dict[str, None] = {}
    checked = set()
    for job in (job for job in jobs if not job.repeat):
        run = make_run(job.kind, job.settings)
        reasons = run.without_effect()
        if job.settings.get("noise") == NO_NOISE:
            reasons = reasons | {"snr": f'the noise is "{NO_NOISE}"'}
        ineffective.update((name, reasons[name]) for name in given if name in reasons)
        if isinstance(run, TrunkStudy) and (few := few_calls_warning(run.made_from(material))):
            about_material[few] = None
        talk = tuple(job.settings.get(name) for name in ("duplex", "timing", "whole_calls"))
        if isinstance(run, TrunkStudy) and talk not in checked:
            checked.add(talk)
            about_material |= dict.fromkeys(material_warnings(run.made_from(material), material.recordings))
    points = len(jobs) // experiment.repeats
    warnings = [
        no_effect_warning(name, reason, f"at {count} of the {points} points" if count < points else "")
        for (name, reason), count in ineffective.items()
    ]
    results = [
        {**job.point, "repeats": job.repeat, "result": _result(outcome)}
        for job, outcome in zip(jobs, outcomes, strict=True)
        if not outcome.error
    ]
    axes = [*experiment.grid, "repeats"]
    for axis in (
        axis for axis in axes if not any(ineffective[key] == points for key in ineffective if key[0] == axis)
    ):
        lines = [line for line in grouped(results, [name for name in axes if name != axis]) if len(line) > 1]
        if lines and all(row["result"] == line[0]["result"] for line in lines for row in line):
            same = "every repeat" if axis == "repeats" else "each of its values"
            warnings.append(no_effect_warning(axis, f"{same} gave the same figures", "here"))
    return [*warnings, *about_material]


def _result(outcome: RunOutcome) -> Row:
    return {name: value for name, value in outcome.figures.items() if not name.startswith(_SOURCES)}


def about_losses(experiment: Experiment, rows: Sequence[Row]) -> list[str]:
    """One warning, for the point of a trunk's grid that loses the most beyond its freeze-out."""
    names = [
        end + name for end in ("", "far_") for name in ("speech_lost", "freezeout", "control_words_lost")
    ]
    points, found = grouped([row for row in rows if not row["error"]], list(experiment.grid)), []
    for repeats in points:
        means = {name: statistics.fmean(row.get(name) or 0 for row in repeats) for name in names}
        if warning := lost_speech_warning(means):
            point = describe({name: repeats[0][name] for name in experiment.grid})
            found.append((means["speech_lost"] - means["freezeout"], f"at {point}, {warning}"))
    others = f". The same holds at {len(found) - 1} more of the {len(points)} points" * (len(found) > 1)
    return [max(found)[1] + others] if found else []
