"""Fits the network of vadmux.detect.trained.network with JAX, by back-propagation through time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.special import expit

from scripts.train.examples import Examples
from scripts.train.scenes import HOPS, NO, YES, Mix
from vadmux.detect.trained import network
from vadmux.detect.trained.network import OUTPUTS, SPEECH
from vadmux.units import Array

Weights = dict[str, Any]

BATCH, STRETCH_HOPS = 64, 128
# The other outputs matter less than speech, and a missed signal is worse than a false one.
_SIGNAL_COSTS = (0.3, 0.6)
# Most scenes start with a zero hidden state. The others inherit one, so that the network learns to recover
# from any.
_FRESH_SHARE = 0.75
# Each feature is shifted at random by this share of its spread, so that no scene can be memorised.
_FEATURE_JITTER = 0.05


@dataclass(frozen=True)
class Phase:
    """One phase of training. `scenes` says how many of each mix it adds to those of the phases before."""

    scenes: Sequence[tuple[Mix, int]]
    updates: int
    peak_rate: float
    # By the kind of scene: how many hops of lost silence one clipped hop is worth.
    clip_costs: Mapping[str, float]
    # By the kind of scene: the cost of answering differently from the base that is being tuned.
    change_costs: Mapping[str, float] = field(default_factory=dict)
    weight_decay: float = 0.03


@dataclass(frozen=True)
class Recipe:
    """The size of a detector's network, and the phases that train it."""

    dense_units: int
    recurrent_units: tuple[int, ...]
    phases: tuple[Phase, ...]


@jax.custom_jvp
def _squash(value: Any) -> Any:
    value = jnp.clip(value, -3, 3)
    return value * (value * value + 27) / (value * value * 9 + 27)


@_squash.defjvp
def _squash_slope(values: Any, changes: Any) -> tuple[Any, Any]:
    square = jnp.minimum(jnp.square(values[0]), 9)
    return _squash(*values), jnp.square((9 - square) / (9 + 3 * square)) * changes[0]


def _gated(drive: Any, recalled: Any, held: Any) -> Any:
    """`drive` and `recalled` are the three parts that come from the layer below and from the units."""
    candidate = _squash(drive[2] + recalled[2] * (_squash(drive[1] + recalled[1]) * 0.5 + 0.5))
    return held + (candidate - held) * (_squash(drive[0] + recalled[0]) * 0.5 + 0.5)


@jax.custom_vjp
def _recur(drives: Any, own: Any, memory: Any) -> Any:
    def step(held: Any, drive: Any) -> tuple[Any, Any]:
        held = _gated(drive, [held @ part for part in own], held)
        return held, held

    return jax.lax.scan(step, memory, drives)[1]


def _recur_forward(drives: Any, own: Any, memory: Any) -> tuple[Any, Any]:
    units = _recur(drives, own, memory)
    return units, (drives, own, jnp.concatenate((memory[None], units[:-1])))


def _recur_backward(saved: Any, by_units: Any) -> tuple[Any, Any, Any]:
    """The gradient of `_recur`. Most of the work is outside the loop, so it is several times as fast as
    JAX's.
    """
    drives, own, before = saved
    of_drives, of_recalled, of_held = jax.vjp(_gated, drives, [before @ part for part in own], before)[1](
        jnp.ones_like(before)
    )

    def step(carried: Any, now: Any) -> tuple[Any, Any]:
        slope = carried + now[0]
        return slope * now[2] + sum(
            (slope * each) @ part.T for each, part in zip(now[1], own, strict=True)
        ), slope

    by_memory, slopes = jax.lax.scan(
        step, jnp.zeros_like(before[0]), (by_units, of_recalled, of_held), reverse=True
    )
    by_own = [jnp.einsum("hsa,hsb->ab", before, slopes * each) for each in of_recalled]
    return [slopes * each for each in of_drives], by_own, by_memory


_recur.defvjp(_recur_forward, _recur_backward)


def log_odds(weights: Weights, features: Any, memories: Sequence[Any]) -> tuple[Any, list[Any]]:
    """Run the network on features as [hop, scene, feature]. Also return each layer's last hidden state."""
    below, last = jax.nn.relu(features @ weights["dense"][:-1] + weights["dense"][-1]), []
    for index, memory in enumerate(memories):
        parts, count = jnp.split(weights[f"recurrent{index}"], 3, -1), below.shape[-1]
        drives = [below @ part[:count] + part[-1] for part in parts]
        below = _recur(drives, [part[count:-1] for part in parts], memory)
        last.append(below[-1])
    return below @ weights["output"][:-1] + weights["output"][-1], last


def _first_weights(rng: np.random.Generator, features: int, recipe: Recipe) -> Weights:
    def layer(sources: int, sinks: int) -> Array:
        return np.r_[rng.normal(0, sources**-0.5, (sources, sinks)), np.zeros((1, sinks))].astype(np.float32)

    weights, below = {"dense": layer(features, recipe.dense_units)}, recipe.dense_units
    for index, units in enumerate(recipe.recurrent_units):
        weights[f"recurrent{index}"] = recurrent = layer(below + units, 3 * units) * 0.7
        recurrent[-1, :units], below = np.linspace(-1.8, 0.7, units), units  # from slow units to fast ones
    return weights | {"output": layer(below, OUTPUTS)}


def _costs(answers: Array, clip_costs: Array) -> Array:
    """What a wrong answer costs, as [hop, scene, output]."""
    if_no, if_yes = (np.full((len(clip_costs), OUTPUTS), cost, np.float32) for cost in _SIGNAL_COSTS)
    if_no[:, SPEECH], if_yes[:, SPEECH] = clip_costs**-0.5, clip_costs**0.5
    return (answers == NO) * if_no + (answers == YES) * if_yes


def _beliefs(weights: Weights, features: Array) -> Array:
    """The chance that `weights` give each answer, as [scene, hop, output]."""
    compiled, odds = network.Weights(weights), []
    for first in range(0, len(features), BATCH):
        some = features[first : first + BATCH].transpose(1, 2, 0).astype(np.float32, order="C")
        odds.append(network.Network(compiled, some.shape[-1]).process(some).transpose(2, 0, 1))
    return expit(np.concatenate(odds))


def _targets(examples: Examples, phase: Phase, base: Weights) -> tuple[Array, Array]:
    """The chance that each output should give, and what missing it costs, as [scene, hop, output]."""
    clip_costs = np.array([phase.clip_costs[kind] for kind in examples.kinds], np.float32)
    costs = _costs(examples.answers.swapaxes(0, 1), clip_costs).swapaxes(0, 1)
    chances = (examples.answers == YES).astype(np.float32)
    if phase.change_costs:
        # Two cross-entropies add up to one, against the weighted mean of their targets.
        held = np.array([phase.change_costs.get(kind, 0) for kind in examples.kinds], np.float32)[
            :, None, None
        ]
        chances = (chances * costs + _beliefs(base, examples.features) * held) / np.maximum(
            costs + held, 1e-6
        )
        costs = costs + held
    return chances, costs


def fit(
    examples: Examples, recipe: Recipe, phase: Phase, seed: int, start: Weights, base: Weights | None = None
) -> Weights:
    """Run one phase, from the weights that the one before gave. Weights in and out take unscaled features."""
    rng = np.random.default_rng(seed)
    some = examples.features[:512].astype(np.float64)
    mean, spread = some.mean(axis=(0, 1)).astype(np.float32), some.std(axis=(0, 1)).astype(np.float32)
    weights = _first_weights(rng, len(mean), recipe)
    if start:
        dense = start["dense"]
        weights = start | {"dense": np.r_[dense[:-1] * spread[:, None], dense[-1:] + mean @ dense[:-1]]}
    pace = optax.warmup_cosine_decay_schedule(0, phase.peak_rate, 100, phase.updates, 5e-5)
    optimizer = optax.chain(
        optax.clip_by_global_norm(0.5), optax.adamw(pace, b2=0.98, weight_decay=phase.weight_decay)
    )

    def loss(weights: Weights, memories: Any, features: Any, yes: Any, costs: Any) -> tuple[Any, Any]:
        odds, memories = log_odds(weights, features, memories)
        return (optax.sigmoid_binary_cross_entropy(odds, yes) * costs).sum(axis=-1).mean(), memories

    @jax.jit
    def improve(
        weights: Weights, state: Any, memories: Any, features: Any, shift: Any, yes: Any, costs: Any
    ) -> Any:
        features = (features.astype(jnp.float32).swapaxes(0, 1) - mean) / spread + shift
        (value, memories), slopes = jax.value_and_grad(loss, has_aux=True)(
            weights, memories, features, yes, costs
        )
        changes, state = optimizer.update(slopes, state, weights)
        return optax.apply_updates(weights, changes), state, memories, value

    state, losses = optimizer.init(weights), []
    memories = [np.zeros((BATCH, units), np.float32) for units in recipe.recurrent_units]
    stretches = HOPS // STRETCH_HOPS
    features, chances, costs = (
        each.reshape(len(each), stretches, STRETCH_HOPS, -1)
        for each in (examples.features, *_targets(examples, phase, base or start))
    )
    scenes, positions = rng.integers(len(features), size=BATCH), np.arange(BATCH) % stretches
    for update in range(1, phase.updates + 1):
        shift = rng.normal(0, _FEATURE_JITTER, (BATCH, len(mean))).astype(np.float32)
        targets = (each[scenes, positions].swapaxes(0, 1) for each in (chances, costs))
        weights, state, memories, value = improve(
            weights, state, memories, features[scenes, positions], shift, *targets
        )
        positions = (positions + 1) % stretches
        scenes = np.where(positions, scenes, rng.integers(len(features), size=BATCH))
        kept = (positions > 0) | (rng.random(BATCH) > _FRESH_SHARE)
        memories = [np.asarray(memory) * kept[:, None] for memory in memories]
        losses.append(float(value))
        if update % 1000 == 0:
            print(f"update {update} of {phase.updates}: loss {np.mean(losses[-1000:]):.4f}", flush=True)
    fitted = {name: np.array(values) for name, values in weights.items()}
    fitted["dense"][:-1] /= spread[:, None]
    fitted["dense"][-1] -= mean @ fitted["dense"][:-1]
    return fitted
