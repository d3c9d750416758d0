"""Classes, objects, arrays and dictionaries, in place of names and files."""

import asyncio
import json
import threading
import tomllib
from dataclasses import dataclass, replace

import numpy as np
import pytest

import vadmux
from vadmux import TrunkRun, VadmuxError
from vadmux.media.sample import SAMPLE_CALL

SPEECH = vadmux.read_audio(SAMPLE_CALL)[:48_000]
SPANS = [(0.7, 2.6)]
RUN = TrunkRun(3, 1, seconds=2, detector="oracle")


class Loud(vadmux.BlockDetector):
    @dataclass(frozen=True)
    class Settings:
        rms: float = 0.01

    blocks = 0

    def decide(self, block):
        self.blocks += 1
        return block.std() > self.settings.rms


class Only(vadmux.Policy):
    def __init__(self, talker=0):
        self.talker = talker

    def choose(self, demand):
        return demand.wanting[demand.wanting == self.talker]


class Coarse(vadmux.Codec):
    name, min_kbps, good_kbps, max_kbps = "coarse", 8, 8, 8

    def encode(self, samples, budget_bytes):
        return b"x"

    def decode(self, packet):
        return np.full(self.period_samples, getattr(self, "level", 0.0))


def test_a_detector_may_be_a_class_or_an_object():
    by_name = vadmux.detect_speech(SPEECH, f"{__name__}:Loud", {"rms": 0.04})
    own = Loud(Loud.Settings(0.04))
    assert vadmux.detect_speech(SPEECH, Loud, {"rms": 0.04}) == vadmux.detect_speech(SPEECH, own) == by_name
    assert vadmux.detect_speech(SPEECH, vadmux.make_detector(Loud, {"rms": 0.04})) == by_name
    assert vadmux.detect_speech(SPEECH, Loud) != by_name
    assert own.blocks == 0
    with pytest.raises(VadmuxError, match="has its own settings"):
        vadmux.detect_speech(SPEECH, own, {"rms": 1})
    own.lock = threading.Lock()
    with pytest.raises(VadmuxError, match="cannot be copied"):
        vadmux.detect_speech(SPEECH, own)


def test_a_built_in_detector_that_has_been_used_starts_afresh():
    used = vadmux.make_detector("stepsize", {"on_db": 9})
    used.process(SPEECH[:20_001])
    assert vadmux.detect_speech(SPEECH, used) == vadmux.detect_speech(SPEECH, "stepsize", {"on_db": 9})


def test_a_trunk_takes_classes_objects_and_arrays():
    def figures(speech, **settings):
        return vadmux.run_trunk(replace(RUN, **settings), speech).figures

    by_name = figures(
        vadmux.load_recordings([SPEECH]), detector=f"{__name__}:Loud", policy=f"{__name__}:Only"
    )
    assert figures(SPEECH, detector=Loud, policy=Only) == by_name
    assert figures([SPEECH], detector=Loud(), policy=Only(0)) == by_name
    assert figures([SPEECH], detector=Loud(), policy=Only(1)) != by_name


def test_a_codec_may_be_a_class_or_an_object():
    def plan(codec, **more):
        return TrunkRun(2, line_kbps=64, codec=codec, **more).plan()

    assert plan(Coarse).codec is Coarse
    own = Coarse(100)
    own.level, own.max_kbps = 0.25, 9
    planned = plan(own)
    assert (planned.period_ms, planned.codec.max_kbps) == (100, 9)
    run = TrunkRun(2, line_kbps=64, codec=own, seconds=2, detector="always")
    assert np.median(vadmux.run_trunk(run, SPEECH, keep=[0]).heard[0]) == 0.25
    with pytest.raises(VadmuxError, match="made for periods of 100 ms, not 40"):
        vadmux.run_trunk(replace(run, period_ms=40), SPEECH)


def test_arrays_make_the_same_recordings_as_files(tmp_path):
    vadmux.write_wav(tmp_path / "a.wav", SPEECH)
    (stored,) = vadmux.load_recordings(tmp_path)
    samples = stored.samples
    two = np.stack([samples] * 2)
    for given, count in (
        (samples, 1),
        ([samples] * 2, 2),
        (two, 2),
        (two.T, 2),
        ({"a": samples}, 1),
        (stored, 1),
    ):
        recordings = vadmux.load_recordings(given)
        assert len(recordings) == count
        assert all(np.array_equal(each.speech, stored.speech) for each in recordings)
    for given in (samples, SPANS), [(samples, SPANS)] * 2, [[samples, np.array(SPANS)]]:
        assert {(each.labelled, each.speech.sum()) for each in vadmux.load_recordings(given)} == {(True, 950)}


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([], "no recordings"),
        (np.zeros(0), "no recording holds"),
        (np.zeros(12_000), "no recording holds"),
        ([SPEECH, "b.wav"], "recording 2: it must be an array"),
        ({"mine": SPEECH * np.nan}, "mine: the samples hold NaN"),
        ([(SPEECH, [(8400, 31_200)])], "not a span of it in seconds"),
    ],
)
def test_unusable_arrays_are_refused(given, message):
    with pytest.raises(VadmuxError, match=message):
        vadmux.load_recordings(given)


def test_evaluate_takes_arrays_and_objects(tmp_path):
    vadmux.write_wav(tmp_path / "a.wav", SPEECH)
    (tmp_path / "a.txt").write_text("0.7\t2.6\tspeech\n")
    (stored,) = vadmux.evaluate(tmp_path, Loud)
    samples = vadmux.read_audio(tmp_path / "a.wav")
    same, deaf = vadmux.evaluate([(samples, SPANS)], [Loud, Loud(Loud.Settings(1))])
    assert same | {"speed": 0} == stored | {"speed": 0}
    assert (deaf["detector"], deaf["set.rms"], deaf["clipped"]) == ("Loud", 1, 1)
    with pytest.raises(VadmuxError, match="has no labels"):
        vadmux.evaluate([samples])


@pytest.mark.slow
def test_a_dictionary_sweeps_as_the_file_that_it_records(tmp_path):
    experiment = {
        "settings": {"seconds": 1, "set": {"on_db": 3}},
        "grid": {"hangover_ms": np.arange(0, 200, 100)},
    }
    rows = vadmux.sweep(experiment, tmp_path / "a")
    text = json.loads((tmp_path / "a/sweep.json").read_text())["experiment"]
    assert tomllib.loads(text)["grid"] == {"hangover_ms": [0, 100]}
    (tmp_path / "a.toml").write_text(text)
    runs = (tmp_path / "a/runs.jsonl").read_text()
    assert vadmux.sweep(tmp_path / "a.toml", tmp_path / "a") == rows
    assert (tmp_path / "a/runs.jsonl").read_text() == runs


@pytest.mark.slow
def test_a_sweep_of_objects_is_never_resumed_from_stale_runs(tmp_path):
    def shares(*levels, **options):
        grid = {"detector": [Loud(Loud.Settings(level)) for level in levels]}
        rows = vadmux.sweep({"speech": [SPEECH], "settings": {"seconds": 3}, "grid": grid}, **options)
        assert [row["detector"] for row in rows] == ["Loud #1", "Loud #2"]
        return [row["speech_share"] > 0 for row in rows]

    assert shares(0.01, 1, output=tmp_path) == [True, False]
    assert shares(1, 0.01, output=tmp_path) == [False, True]
    assert shares(1, 0.01, processes=1) == [False, True]


def test_other_processes_are_refused_a_class_that_they_cannot_import():
    class Local(Loud):
        pass

    with pytest.raises(VadmuxError, match="cannot import Local"):
        vadmux.sweep({"grid": {"detector": [Local]}}, processes=2)


def test_results_are_short_and_a_plot_needs_no_file():
    trunk = vadmux.run_trunk(RUN, SPEECH, keep=[0])
    assert "3 talkers" in vadmux.plot_trunk(trunk).axes[0].get_title("left")
    line = vadmux.encode(SPEECH, b"x" * 2000)
    others = vadmux.simulate(SPEECH, b"x" * 2000), vadmux.decode(line), vadmux.expand(vadmux.compress(SPEECH))
    for result in trunk, *others, vadmux.inspect(line), vadmux.Receiver().process(line):
        assert repr(result).startswith(f"<{type(result).__name__}: ")
        assert len(repr(result)) < 120
    assert "data_bytes=2000" in repr(others[0])


@pytest.mark.slow
def test_a_live_trunk_takes_arrays_and_objects():
    async def scenario():
        options = {"talkers": 2, "line_kbps": 64, "codec": Coarse(40), "voice": vadmux.VoiceSettings(Loud())}
        async with (
            vadmux.answer("127.0.0.1:0", **options) as far,
            vadmux.dial(far.address, speech=SPEECH, **options) as near,
        ):
            await asyncio.wait_for(near.wait_ready(), 60)
            assert near.stats().load is not None
            assert near.stats().trunk.codec == "coarse"

    asyncio.run(scenario())
