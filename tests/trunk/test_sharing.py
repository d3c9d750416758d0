"""Who goes without a bearer, and who waits for one."""

import itertools
from collections import deque

import numpy as np
import pytest
from hypothesis import given, strategies as st

from testbed.sounds import noise, snr_db, tone
from vadmux.errors import VadmuxError
from vadmux.terminal import Speech
from vadmux.trunk.align import Aligner
from vadmux.trunk.allocate import Allocator
from vadmux.trunk.clips import Waits
from vadmux.trunk.gating import GatedTalkers
from vadmux.trunk.plan import TrunkPlan
from vadmux.trunk.policy import Policy, Sharing
from vadmux.trunk.receiver import TrunkReceiver
from vadmux.trunk.sender import TrunkSender
from vadmux.trunk.terminal import TrunkTerminal
from vadmux.units import Verdict
from vadmux.voice import VoiceSettings


class InOrder(Policy):
    def choose(self, demand):
        order = sorted(demand.wanting, key=lambda each: (not demand.holding[each], -demand.wanted_ms[each]))
        return order[: demand.bearers]


class Loudest(Policy):
    def choose(self, demand):
        prominence = (demand.level_dbov - demand.speech_dbov)[demand.wanting]
        return demand.wanting[np.argsort(-prominence)[: demand.bearers]]


class Scripted(Policy):
    """A test sets its `choose`."""

    def choose(self, demand):
        return []


IN_ORDER, LOUDEST, SCRIPTED = (f"{__name__}:{kind.__name__}" for kind in (InOrder, Loudest, Scripted))
POLICIES = pytest.mark.parametrize("policy", ["fifo", "faintest", LOUDEST], ids=["fifo", "faintest", "own"])


def talkspurts(talkers, periods, mean, seed):
    """[period, talker], with silence at the end for what is held to leave in."""
    flips = np.random.default_rng(seed).random((periods, talkers)) < 1 / mean
    return np.pad(np.cumsum(flips, axis=0) % 2 == 1, ((0, 60), (0, 0)))


def spans(periods, *of_each):
    wanted = np.zeros((periods, len(of_each)), np.bool_)
    for talker, own in enumerate(of_each):
        for start, end in own:
            wanted[start:end, talker] = True
    return wanted


def babble(wanted, seed=0):
    """Noise whose level changes in every period."""
    random = np.random.default_rng(seed)
    gains = (10 ** random.uniform(-3, -1, wanted.shape) * wanted).repeat(120, axis=0)
    return (gains * random.standard_normal(gains.shape)).astype(np.float32)


def send(plan, sharing, samples, wanted):
    return TrunkSender(plan, sharing=sharing).process(samples.astype(np.float32), wanted.repeat(5, axis=0))


def hear(plan, lines):
    return TrunkReceiver(plan).process(Aligner(plan).process(lines.tobytes())).samples[22:]


def terminal_with(plan, sharing, lookahead_ms=0):
    gated = GatedTalkers(plan.talkers, None, (lookahead_ms, 0))
    return TrunkTerminal(plan, VoiceSettings(), True, 1, gated=gated, sharing=sharing)


def transmit(terminal, samples, wanted):
    verdicts = np.where(wanted, Verdict.SPEECH, Verdict.BACKGROUND).astype(np.uint8).repeat(5, axis=0)
    return terminal.transmit(len(verdicts), Speech(samples, verdicts, wanted.shape[1])).periods


def queue_model(wanted, bearers, max_wait):
    """Whole talkspurts as customers of a queue. Gives (talker, onset, wait, periods lost) for each."""
    coming = [
        deque(np.flatnonzero(np.diff(column, prepend=0, append=0)).reshape(-1, 2).tolist())
        for column in wanted.T.astype(int)
    ]
    free_at, ready_at, customers = [0] * bearers, [0] * len(coming), []
    for now in range(len(wanted)):
        present = [
            (own[0][0], talker)
            for talker, own in enumerate(coming)
            if own and max(own[0][0], ready_at[talker]) <= now
        ]
        for onset, talker in sorted(present):
            length, wait = coming[talker][0][1] - onset, min(now - onset, max_wait)
            end, served = onset + wait + length, min(free_at) <= now
            if served:
                free_at[free_at.index(min(free_at))] = end
            if served or now == onset + max_wait + length - 1:
                customers.append((talker, onset, wait, now - onset - wait if served else length))
                ready_at[talker] = end + 1
                coming[talker].popleft()
    return sorted(customers)


def customers_of(sent):
    found = []
    for talker, column in enumerate(sent.wanted.T.astype(int)):
        for start, end in np.flatnonzero(np.diff(column, prepend=0, append=0)).reshape(-1, 2):
            (wait,) = set(sent.lags[start:end, talker])
            found.append((talker, start - wait, wait, (~sent.granted[start:end, talker]).sum()))
    return found


@given(st.integers(1, 9), st.integers(1, 4), st.integers(0, 50), st.integers(2, 40), st.integers(0, 999))
def test_the_waits_are_those_of_a_model_of_the_queue(talkers, bearers, max_wait, mean, seed):
    wanted = talkspurts(talkers, 300, mean, seed)
    sent = Allocator(TrunkPlan(talkers, bearers), Sharing(max_wait_ms=10 * max_wait)).process(wanted)
    expected = queue_model(wanted, bearers, max_wait)
    assert customers_of(sent) == expected
    assert sorted(Waits(talkers).process(sent.wanted, sent.lags)) == sorted(each[2] for each in expected)


def test_the_stats_count_waits_and_take_only_lost_speech_for_freeze_out():
    wanted = spans(200, [(0, 50)], [(30, 90), (170, 180)], [(40, 120)])
    terminal = terminal_with(TrunkPlan(3, 1), Sharing(max_wait_ms=409))
    transmit(terminal, babble(wanted[:45]), wanted[:45])
    assert (terminal.stats().active_talkers, terminal.stats().busy_bearers) == (3, 1)
    transmit(terminal, babble(wanted[45:]), wanted[45:])
    # The second talker waits from 30 to 50 and ends at 110. The third runs out of time at 80.
    stats = terminal.stats()
    assert (stats.waits, stats.waited_s, stats.longest_wait_s) == (2, 0.6, 0.4)
    assert (stats.frozen_out_s, stats.clipped_s, sum(stats.clip_counts)) == (0.3, 0.3, 1)
    assert (stats.whole_run.activity, stats.whole_run.freezeout) == (wanted.mean(), 30 / wanted.sum())


@POLICIES
@pytest.mark.parametrize("dropping", [False, True])
def test_each_period_falls_due_once_and_no_bearer_idles_while_anyone_asks(policy, dropping):
    plan, wanted = TrunkPlan(10, 2, dropping), talkspurts(10, 300, 20, seed=1)
    sent = send(plan, Sharing(policy, 200), babble(wanted), wanted)
    for talker in range(10):
        due = np.flatnonzero(sent.wanted[:, talker])
        assert np.array_equal(due - sent.lags[due, talker], np.flatnonzero(wanted[:, talker]))
    assert sent.lags.max() == 20 and not sent.lags[-1].any()
    assert not (sent.granted & ~sent.wanted).any() and not (sent.waiting & sent.wanted).any()
    asking = (sent.wanted | sent.waiting).sum(axis=1)
    assert np.array_equal(sent.granted.sum(axis=1), np.minimum(asking, plan.capacity))
    assert len(customers_of(sent)) == (np.diff(wanted.astype(int), axis=0, prepend=0) == 1).sum()


@POLICIES
@pytest.mark.parametrize("max_wait_ms", [0, 150])
def test_any_block_size_gives_the_same_bits(policy, max_wait_ms):
    wanted = talkspurts(7, 150, 15, seed=2)
    samples, lines = babble(wanted), set()
    for size in 1, 7, len(wanted):
        terminal = terminal_with(TrunkPlan(7, 2), Sharing(policy, max_wait_ms), lookahead_ms=32)
        blocks = [
            transmit(terminal, samples[120 * at : 120 * (at + size)], wanted[at : at + size]).lines
            for at in range(0, len(wanted), size)
        ]
        lines.add(np.concatenate(blocks).tobytes())
    assert len(lines) == 1


@POLICIES
def test_a_trunk_with_room_for_all_sends_the_same_bits_however_it_is_shared(policy):
    plan, wanted = TrunkPlan(4, 4), talkspurts(4, 100, 15, seed=3)
    plain, shared = (send(plan, each, babble(wanted), wanted) for each in (Sharing(), Sharing(policy, 500)))
    assert np.array_equal(plain.lines, shared.lines)


def test_speech_that_waited_arrives_whole_and_the_time_is_made_up():
    wanted = spans(200, [(0, 40)], [(10, 60), (70, 100), (150, 180)])
    glide = 0.1 * np.sin(2 * np.pi * np.cumsum(np.linspace(200, 900, 24_000)) / 12_000)
    samples, plan = glide[:, None] * wanted.repeat(120, axis=0), TrunkPlan(2, 1)
    heard = hear(plan, send(plan, Sharing(max_wait_ms=500), samples, wanted).lines)[:, 1]
    assert not heard[: 39 * 120].any()
    for start, end, lag in (10, 60, 30), (70, 100, 21), (150, 180, 0):
        said = samples[120 * start : 120 * end, 1]
        assert snr_db(said[120:-120], heard[120 * (start + lag) :][: len(said)][120:-120]) > 15


def test_waiting_makes_no_click():
    """The talker is loud just when its faint onsets go out, late."""
    wanted = spans(150, [(0, 30)], [(10, 50), (55, 95)])
    swell = np.pad(np.hanning(30 * 120), 5 * 120)
    envelope = np.r_[np.zeros(1200), swell, np.zeros(600), swell, np.zeros(6600)]
    samples, plan = np.c_[np.zeros(18_000), envelope * tone(1.5, 330, 0.3)], TrunkPlan(2, 1)
    sent = send(plan, Sharing(max_wait_ms=500), samples, wanted)
    heard = hear(plan, sent.lines)[:, 1]
    assert [each[2] for each in customers_of(sent)] == [0, 20, 16]
    for first, last in (0, 34), (67, 75), (108, 149):
        assert np.abs(heard[120 * first : 120 * last]).max() < 1e-3


def test_held_speech_is_still_sent_when_the_audio_ends():
    plan, wanted = TrunkPlan(3, 1), spans(40, [(0, 40)], [(5, 15), (30, 40)], [(8, 40)])
    terminal = terminal_with(plan, Sharing(max_wait_ms=1000))
    transmit(terminal, babble(wanted), wanted)
    rested = [terminal.transmit(5, None).gated is None for _ in range(80)]
    assert (terminal.stats().carried_s, terminal.stats().frozen_out_s) == (wanted.sum() / 100, 0)
    assert rested[-1]


@POLICIES
def test_a_reset_forgets_held_speech(policy):
    plan, wanted = TrunkPlan(2, 1), spans(100, [(0, 40)], [(10, 30)])
    samples = np.c_[tone(1, 300, 0.3), tone(1, 500, 0.01)].astype(np.float32) * wanted.repeat(120, axis=0)
    terminal = terminal_with(plan, Sharing(policy, 500))
    assert transmit(terminal, samples[:3600], wanted[:30]).waiting[-1, 1]
    terminal.reset(1)
    after = transmit(terminal, samples[3600:], wanted[30:])
    assert not (after.wanted | after.waiting)[:, 1].any() and not after.lags.any()
    assert after.granted[:10, 0].all()


def a_faint_talker_and_a_loud_one_who_trails_off():
    """The second is in its hangover from period 100, and even then is louder than the first's speech."""
    wanted = spans(150, [(20, 50), (110, 140)], [(55, 130)])
    trailing = np.where(np.arange(18_000) < 12_000, noise(1.5, -15, 1), noise(1.5, -42, 2))
    return np.c_[noise(1.5, -46, 0), trailing] * wanted.repeat(120, axis=0), wanted


@pytest.mark.parametrize(("policy", "frozen_out"), [("fifo", 0), ("faintest", 1)])
def test_faintest_takes_the_bearer_of_whoever_is_faint_for_themselves(policy, frozen_out):
    sent = send(TrunkPlan(2, 1), Sharing(policy), *a_faint_talker_and_a_loud_one_who_trails_off())
    lost = np.argwhere(sent.wanted & ~sent.granted)
    assert lost.tolist() == [[period, frozen_out] for period in range(110, 130)]


def test_faintest_cuts_nobody_short_for_a_talkspurt_that_can_wait():
    sent = send(TrunkPlan(2, 1), Sharing("faintest", 150), *a_faint_talker_and_a_loud_one_who_trails_off())
    assert np.flatnonzero(sent.waiting[:, 0]).tolist() == list(range(110, 125))
    assert np.argwhere(sent.wanted & ~sent.granted).tolist() == [[period, 1] for period in range(125, 130)]


def test_faintest_hears_an_onset_coming_through_the_look_ahead():
    wanted = spans(100, [(0, 100)], [(60, 100)])
    murmur = np.where(np.arange(12_000) < 4800, noise(1, -26, 0), noise(1, -50, 0))
    samples = np.c_[murmur, noise(1, -26, 1) * wanted[:, 1].repeat(120)].astype(np.float32)
    sent = transmit(terminal_with(TrunkPlan(2, 1), Sharing("faintest"), lookahead_ms=30), samples, wanted)
    # The look-ahead puts the onset in period 63.
    assert sent.granted[61:, 1].all()


@pytest.mark.parametrize("max_wait_ms", [0, 120])
def test_a_users_policy_can_do_just_what_fifo_does(max_wait_ms):
    plan, wanted = TrunkPlan(8, 3), talkspurts(8, 300, 20, seed=4)
    fifo, own = (
        send(plan, Sharing(each, max_wait_ms), babble(wanted), wanted) for each in ("fifo", IN_ORDER)
    )
    assert np.array_equal(fifo.lines, own.lines) and (fifo.wanted & ~fifo.granted).any()


def test_what_a_policy_sees(monkeypatch):
    seen, forgotten = [], []
    monkeypatch.setattr(Scripted, "choose", lambda _, demand: seen.append(demand) or {0} & {*demand.wanting})
    monkeypatch.setattr(Scripted, "reset", lambda _, talker: forgotten.append(talker), raising=False)
    wanted = spans(200, [(100, 200)], [(180, 200)], [])
    talk = np.c_[noise(2, -20, 0), noise(2, -40, 1) * np.repeat([1, 10], [22_800, 1200]), np.zeros(24_000)]
    samples = talk * wanted.repeat(120, axis=0) + np.c_[noise(2, -60, 2) + 0.1, np.zeros((24_000, 2))]
    terminal = terminal_with(TrunkPlan(3, 2), Sharing(SCRIPTED, 300))
    transmit(terminal, samples.astype(np.float32), wanted)
    last = seen[-1]
    assert (len(seen), last.bearers, last.wanting.tolist()) == (200, 2, [0, 1])
    assert (last.holding.tolist(), last.can_wait.tolist()) == ([True, False, False], [False, True, False])
    assert last.wanted_ms.tolist() == [990, 190, 0]
    # The second talker has grown louder since, but it is the start of its talkspurt that would be sent.
    # With no look-ahead, its level is the mean of that period and the silent one before it.
    assert last.level_dbov == pytest.approx([-20, -43, -100], abs=1.5)
    assert (last.speech_dbov[0], last.noise_dbov[0]) == pytest.approx((-20, -60), abs=1.5)
    assert (terminal.stats().active_talkers, terminal.stats().busy_bearers) == (2, 1)
    terminal.reset(1)
    assert forgotten == [1]


def fails(demand):
    raise RuntimeError("two\nlines")


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (lambda demand: None, "must return a list of talkers' numbers, not None"),
        (lambda demand: 1, "numbers, not 1"),
        (lambda demand: "01", "numbers, not '01'"),
        (lambda demand: {0: False}, "numbers, not {0: False}"),
        (lambda demand: [0.0], r"numbers, not \[0.0\]"),
        (lambda demand: [[0]], r"numbers, not \[\[0\]\]"),
        (lambda demand: [True, False], r"numbers, not \[True, False\]"),
        (lambda demand: demand.holding, "not an array of bool"),
        (lambda demand: np.zeros((2, 2), int), r"with the shape \(2, 2\)"),
        (lambda demand: demand.wanting, "chose 3 talkers, but there is room for only 2"),
        (lambda demand: [3], "chose talker 3, who wants no bearer"),
        (lambda demand: demand.wanting.fill(3) or [3], "chose talker 3, who wants no bearer"),
        (lambda demand: [-1], "chose talker -1, who does not exist"),
        (lambda demand: [10**30], "who does not exist"),
        (lambda demand: [1, 1], "chose talker 1 more than once"),
        (lambda demand: itertools.repeat(1), "chose talker 1 more than once"),
        (fails, r"failed at .*test_sharing.py:\d+: RuntimeError: two lines"),
        (lambda demand: (1 // 0 for _ in "x"), r"failed at .*test_sharing.py:\d+: ZeroDivisionError"),
        (lambda demand: np.stack([]), r"failed at .*test_sharing.py:\d+: ValueError"),
    ],
)
def test_a_bad_answer_gets_one_line_that_names_the_policy(monkeypatch, answer, cause):
    monkeypatch.setattr(Scripted, "choose", lambda _, demand: answer(demand))
    with pytest.raises(VadmuxError, match=f"^policy {SCRIPTED} .*{cause}") as caught:
        Allocator(TrunkPlan(4, 2), Sharing(SCRIPTED)).process(np.array([[True, True, True, False]]))
    assert "\n" not in str(caught.value)


class Fussy(InOrder):
    def __init__(self, needed):
        pass


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"policy": "faintist"}, "there is no policy 'faintist'; did you mean 'faintest'"),
        ({"policy": ""}, "choose from fifo, faintest, MODULE:CLASS"),
        ({"policy": InOrder}, "policy must be a name or MODULE:CLASS"),
        ({"policy": "nowhere:Fair"}, "cannot load policy 'nowhere:Fair': ModuleNotFoundError"),
        ({"policy": "json:JSONDecoder"}, "must be a subclass of vadmux.Policy"),
        ({"policy": f"{__name__}:Policy"}, "must define choose"),
        ({"policy": f"{__name__}:Fussy"}, "Fussy failed: TypeError.*needed"),
        ({"max_wait_ms": -1}, "max_wait_ms must be between 0 and 2000, not -1"),
        ({"max_wait_ms": 2001}, "between 0 and 2000"),
        ({"max_wait_ms": float("nan")}, "between 0 and 2000"),
        ({"max_wait_ms": "500"}, "must be a number"),
    ],
)
def test_bad_settings_are_refused_at_once(settings, cause):
    with pytest.raises(VadmuxError, match=cause):
        Sharing(**settings)
