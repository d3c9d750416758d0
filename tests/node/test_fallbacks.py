"""A user's own detector, policy or codec that fails in mid-call stops no call. The clock is simulated."""

from contextlib import contextmanager

import numpy as np
import pytest

import vadmux
from testbed.simulated_nodes import Trouble, simulated_nodes
from testbed.sounds import call
from tests.support import run
from vadmux.api.reconfigure import reconfigure
from vadmux.node import health
from vadmux.node.fallbacks import guard_policy
from vadmux.plugins import as_name
from vadmux.terminal import Played, Use
from vadmux.trunk.allocate import Allocator
from vadmux.trunk.plan import TrunkPlan
from vadmux.trunk.policy import Sharing

BEARERS, FORMAT_3 = {"talkers": 2, "bearers": 2}, {"talkers": 2, "line_kbps": 400}
broken = set()


def check(method):
    if method in broken:
        raise RuntimeError(f"no {method}")


@pytest.fixture(autouse=True)
def _nothing_is_broken_at_first():
    broken.clear()


class Deaf(vadmux.BlockDetector):
    def __init__(self, settings=None):
        check("reset")
        super().__init__(settings)

    def decide(self, block):
        check("work")
        return False


class Miserly(vadmux.Policy):
    def choose(self, demand):
        demand.wanting[:] = demand.holding[:] = 0
        check("work")
        return []

    def reset(self, talker):
        check("reset")


class Fragile(vadmux.Codec):
    """Linear PCM of 8 bits. Once a method is broken, it fails on the talker whose codec it next runs for."""

    name, min_kbps, good_kbps, max_kbps = "fragile", 96, 96, 96
    victim = None

    def encode(self, samples, budget_bytes):
        self.check("encode")
        return (127 * samples.clip(-1, 1)).astype(np.int8).tobytes()

    def decode(self, packet):
        self.check("decode")
        return np.frombuffer(packet, np.int8) / 127

    def check(self, method):
        if method in broken and Fragile.victim in (None, self):
            Fragile.victim = self
            check(method)


@contextmanager
def talking(**options):
    """Gives the nodes, and a function that runs them and says on which channels speech was heard."""

    def heard_in(seconds):
        played.clear()
        nodes.run(seconds)
        latest = [event for event in played[len(played) // 2 :] if isinstance(event, Played)]
        is_loud = np.concatenate([event.samples for event in latest]).std(axis=0) > 0.01
        is_speech = np.isin(np.concatenate([event.uses() for event in latest]), (Use.SPEECH, Use.FEWER_BITS))
        return (is_loud & is_speech.any(axis=0)).tolist()

    # Bursts of a vowel, with pauses from which a detector can learn the noise.
    speech = call()[0].astype(np.float32)
    loudest = np.convolve(speech**2, np.ones(1800), "valid").argmax()
    said = np.tile(np.append(speech[loudest:][:1800], np.zeros(1200, np.float32)), 16)
    with simulated_nodes(said, options.get("talkers", 1), Trouble(), **options) as nodes:
        nodes.rx.watch((played := []).append)
        nodes.run(0.5)
        yield nodes, heard_in


@pytest.mark.parametrize("method", ["work", pytest.param("reset", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("kind", "line"),
    [
        ("detector", BEARERS),
        ("policy", BEARERS),
        pytest.param("detector", {}, marks=pytest.mark.slow),
        pytest.param("detector", FORMAT_3, marks=pytest.mark.slow),
        pytest.param("policy", FORMAT_3, marks=pytest.mark.slow),
    ],
)
def test_the_default_takes_over_from_a_detector_or_a_policy(kind, line, method, caplog):
    own = {"voice": vadmux.VoiceSettings(Deaf)} if kind == "detector" else {"policy": Miserly}

    async def scenario():
        with talking(**line, **own) as (nodes, heard_in):
            assert not any(heard_in(0.5))
            broken.add(method)
            nodes.tx.terminal.reset(0)
            assert all(heard_in(1))
            stats = nodes.tx.stats().health
            assert (stats.faults[kind], stats.failing) == (1, {})
            assert f"test_fallbacks.py:{check.__code__.co_firstlineno + 2}" in stats.stopped[0]

    run(scenario)
    assert caplog.text.count(f"tx: the {kind} is now") == 1


@pytest.mark.slow
def test_a_policy_that_came_with_a_reload_is_guarded_too():
    async def scenario():
        async with vadmux.answer(0, **BEARERS) as far, vadmux.dial(far.address, **BEARERS) as near:
            await near.wait_ready()
            await reconfigure(near, {"policy": f"{__name__}:Miserly"})
            broken.add("work")
            await near.channels[0].play(np.zeros(1200, np.float32))
            assert near.stats().health.faults["policy"] == 1

    run(scenario)


@pytest.mark.parametrize("wait_ms", [0, 60])
def test_what_takes_over_from_a_policy_is_fifo(wait_ms):
    broken.add("work")
    wanted = (np.random.default_rng(0).random((30, 8)) < 0.5).repeat(7, axis=0)
    expected, found = (
        Allocator(TrunkPlan(8, 3), Sharing(policy, wait_ms)).process(wanted)
        for policy in ("fifo", guard_policy(as_name(Miserly), health.Health()))
    )
    assert (expected.wanted > expected.granted).any()
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(("method", "role"), [("encode", "tx"), ("decode", "rx")])
def test_a_codec_that_fails_costs_only_that_talker_and_only_meanwhile(method, role, monkeypatch, caplog):
    monkeypatch.setattr(health, "WELL_AFTER_S", 0.3)
    monkeypatch.setattr(Fragile, "victim", None)

    async def scenario():
        with talking(**FORMAT_3, codec=Fragile, voice=vadmux.VoiceSettings("always")) as (nodes, heard_in):
            node = getattr(nodes, role)
            broken.add(method)
            assert sorted(heard_in(1)) == [False, True]
            assert f"no {method}" in node.stats().health.failing["codec"]
            broken.clear()
            assert all(heard_in(0.6))
            assert (node.stats().health.failing, node.stats().health.faults["codec"]) == ({}, 1)

    run(scenario)
    assert caplog.text.count("codec is failing") == 1


@pytest.mark.slow
def test_what_fails_from_the_start_keeps_a_node_from_starting():
    broken.add("work")

    async def scenario():
        with pytest.raises(vadmux.VadmuxError, match="no work"):
            async with vadmux.answer(0, voice=vadmux.VoiceSettings(Deaf)):
                pass

    run(scenario)
