"""A report can be read alone: every line shows, nothing is overprinted, and its clips can be compared."""

import itertools
import json
import re

import numpy as np
import pytest

import vadmux
from vadmux.lab.sweep.estimates import estimate
from vadmux.lab.sweep.experiment import experiment_from
from vadmux.lab.sweep.listening import runs_with_clips
from vadmux.lab.sweep.material import Material
from vadmux.lab.sweep.plots import draw
from vadmux.lab.sweep.report import format_report
from vadmux.lab.sweep.runs import RunOutcome
from vadmux.lab.sweep.trade_offs import draw_trade_off

SHARING = {"talkers": [12, 16, 20], "policy": ["fifo", "faintest"], "max_wait_ms": [0, 500]}


def rows_of(grid, **figures):
    points = itertools.product(*grid.values())
    return [dict(zip(grid, point, strict=True)) | figures | {"error": ""} for point in points]


def legend_of(drawing):
    return [text.get_text() for text in drawing.legends[0].texts]


def overlap(texts):
    boxes = [text.get_window_extent() for text in texts]
    return any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))


def test_a_searched_gain_has_the_doubt_of_its_search():
    rows = [{"bearers": 8, "talkers": 10, "gain": 1.25, "talkers_at_least": 10, "talkers_at_most": 11}] * 3
    assert estimate(rows, "gain").interval.in_words() == "1.25 (1.25 to 1.38)"
    assert estimate(rows, "talkers").interval.in_words() == "10 (10 to 11)"
    (bar,) = draw(rows, {"bearers": [8]}, "gain").axes[0].collections
    assert bar.get_segments()[0].tolist() == [[8, 1.25], [8, 1.375]]


def test_lines_and_bars_that_coincide_all_show_and_keep_to_the_scale():
    drawing = draw(rows_of(SHARING, pesq=3.42, pesq_ci=2.5), SHARING, "pesq")
    assert legend_of(drawing)[-1] == "policy: faintest; longest wait allowed: 500 ms"
    (axes,) = drawing.axes
    bars = np.array([bar.get_segments()[0] for bar in axes.collections])
    assert np.allclose(bars[:, :, 1], [1, 4.64])
    pixels = np.sort(axes.transData.transform(bars[:, 0])[:, 0])
    assert len(pixels) == 12 and np.diff(pixels).min() > 4


def test_many_lines_get_panels_and_keep_their_legend():
    grid = SHARING | {"bit_dropping": [False, True], "duplex": [False, True]}
    rows = [row | {"pesq": None} if row["policy"] == "faintest" else row for row in rows_of(grid, pesq=3.0)]
    drawing = draw(rows, grid, "pesq")
    assert len({axes.get_title() for axes in drawing.axes}) == 4
    assert drawing.axes[2].get_title() == "bit dropping: on\ntalkers at both ends: off"
    assert [name.endswith("(no value)") for name in legend_of(drawing)] == [False, False, True, True]


def test_no_label_overprints_another():
    grid = {"hangover_ms": [10, 20], "fec": [False, True]}
    rows = rows_of(grid, pesq=3.0, blocking=0.1)
    (axes,) = draw_trade_off(rows, grid, "pesq", "blocking").axes
    assert sorted(text.get_text() for text in axes.texts) == ["10 ms", "10 ms", "20 ms", "20 ms"]
    assert not overlap(axes.texts)


def test_long_names_along_an_axis_are_slanted_and_none_is_dropped():
    grid = {"detector": [f"mine:Detector{number}" for number in range(12)]}
    ticks = draw(rows_of(grid, clipped=0.1), grid, "clipped").axes[0].get_xticklabels()
    assert [tick.get_text() for tick in ticks] == grid["detector"]
    assert all(tick.get_rotation() > 30 for tick in ticks)


@pytest.mark.parametrize(
    ("more", "talkers"), [({}, {12, 20}), ({"bit_dropping": [False, True]}, {20})], ids=["three", "four"]
)
def test_clips_share_a_seed_and_make_a_whole_grid_and_the_table_names_them(more, talkers):
    grid = SHARING | more
    plan = experiment_from({"kind": "trunk", "repeats": 2, "settings": {"bearers": 8}, "grid": grid})
    jobs = plan.jobs()
    chosen = [jobs[index] for index in runs_with_clips(grid, jobs)]
    assert {job.settings["seed"] for job in chosen} == {0}
    assert [job.point | {"error": ""} for job in chosen] == rows_of(grid | {"talkers": sorted(talkers)})
    clips = [(job.point, RunOutcome({}, "", "heard", "said")) for job in chosen]
    page, _ = format_report(plan, rows_of(grid), clips, Material(vadmux.load_recordings(), {}))
    assert f"8 of the {len(jobs) // 2} points have audio" in page
    assert "Clip 8. Talkers: 20; policy: faintest; longest wait allowed: 500 ms" in page
    assert re.search(r"<td>20<td>faintest<td>500(<td>on)?<td>clip 8", page)


def test_the_libraries_are_recorded_and_so_are_those_of_resumed_runs(tmp_path):
    plan = {"plots": ["clipped"], "settings": {"seconds": 1, "detector": "always"}, "grid": {"ber": [0]}}
    vadmux.sweep(plan, tmp_path)
    manifest = json.loads((tmp_path / "sweep.json").read_text())
    assert (manifest["libraries"]["numpy"], manifest["earlier_libraries"]) == (np.__version__, [])
    manifest["libraries"]["numpy"] = "1.0"
    (tmp_path / "sweep.json").write_text(json.dumps(manifest))
    for _ in range(2):
        with pytest.warns(UserWarning, match=f"numpy 1.0, now {np.__version__}"):
            vadmux.sweep(plan, tmp_path)
    assert json.loads((tmp_path / "sweep.json").read_text())["earlier_libraries"] == [manifest["libraries"]]
