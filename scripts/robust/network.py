"""Fits the gated units of `vadmux.detect.robust` by back-propagation through time."""

import numpy as np

LANES, STEPS = 96, 128
WEIGHT_DECAY = 0.02
# Each cue is shifted at random by this share of its spread, so that no call can be known by its details.
CUE_JITTER = 0.16


def squash(x):
    return x / np.sqrt(1 + x * x)


def forward(weights, cues, fresh, memory):
    """Cues are [step, lane, cue]; `fresh` marks the first step of a call. Returns log odds and a trace."""
    from_cues, from_memory, bias, output = weights
    units = memory.shape[1]
    drives = cues @ from_cues + bias
    before, activity = np.empty((len(cues), *memory.shape), np.float32), np.empty_like(drives)
    after = np.empty_like(before)
    for step in range(len(cues)):
        before[step] = memory = memory * ~fresh[step, :, None]
        activity[step] = active = squash(drives[step] + memory @ from_memory)
        rate = (0.5 + 0.5 * active[:, :units]) ** 2
        after[step] = memory = memory + rate * (active[:, units:] - memory)
    return after @ output[:-1] + output[-1], (before, activity, after)


def gradients(weights, cues, fresh, trace, error):
    """`error` is the loss's derivative by each log odds."""
    _, from_memory, _, output = weights
    before, activity, after = trace
    units = before.shape[2]
    opening = 0.5 + 0.5 * activity[..., :units]
    slope = 1 - activity**2
    local = (
        np.concatenate((opening * (activity[..., units:] - before), opening**2), axis=2)
        * slope
        * np.sqrt(slope)
    )
    kept, from_output, back = 1 - opening**2, error[..., None] * output[:-1], from_memory.T.copy()
    by_drive, by_memory = np.empty_like(activity), np.zeros_like(before[0])
    for step in reversed(range(len(cues))):
        by_memory = by_memory + from_output[step]
        by_drive[step] = np.concatenate((by_memory, by_memory), axis=1) * local[step]
        by_memory = (by_memory * kept[step] + by_drive[step] @ back) * ~fresh[step, :, None]
    by_drive = by_drive.reshape(-1, 2 * units)
    return [
        cues.reshape(len(by_drive), -1).T @ by_drive,
        before.reshape(len(by_drive), -1).T @ by_drive,
        by_drive.sum(axis=0),
        np.append(error.ravel() @ after.reshape(-1, units), error.sum()),
    ]


def fit(rng, cues, fresh, targets, costs, units, updates):
    """Adam on a weighted cross-entropy, with each lane reading on through the calls from a random place."""
    mean, spread = cues.mean(axis=0), cues.std(axis=0)
    cues = (cues - mean) / spread
    weights = [
        rng.normal(0, 0.15, (cues.shape[1], 2 * units)),
        rng.normal(0, 0.15, (units, 2 * units)),
        np.r_[np.linspace(-1.5, 1, units), np.zeros(units)],
        rng.normal(0, 0.5, units + 1),
    ]
    weights = [weight.astype(np.float32) for weight in weights]
    momenta, powers = (
        [np.zeros_like(weight) for weight in weights],
        [np.zeros_like(weight) for weight in weights],
    )
    starts = rng.choice(np.flatnonzero(fresh), LANES)
    memory = np.zeros((LANES, units), np.float32)
    for update in range(updates):
        rows = (starts + update * STEPS + np.arange(STEPS)[:, None]) % len(cues)
        batch, batch_fresh = cues[rows], fresh[rows]
        batch += rng.normal(0, CUE_JITTER, batch.shape[1:]).astype(np.float32)
        log_odds, trace = forward(weights, batch, batch_fresh, memory)
        memory = trace[2][-1]
        error = (1 / (1 + np.exp(-log_odds)) - targets[rows]) * costs[rows] / rows.size
        slopes = gradients(weights, batch, batch_fresh, trace, error)
        shrink = min(1, 1 / np.sqrt(sum(np.square(slope).sum() for slope in slopes)))
        pace = 0.02 * min(1, (update + 1) / 50) * (1 - update / updates)
        for weight, slope, momentum, power in zip(weights, slopes, momenta, powers, strict=True):
            momentum += 0.1 * (shrink * slope - momentum)
            power += max(0.01, 1 / (update + 1)) * ((shrink * slope) ** 2 - power)
            weight -= pace * (momentum / (np.sqrt(power) + 1e-8) + WEIGHT_DECAY * weight * (weight.ndim == 2))
    from_cues, from_memory, bias, output = weights
    return [from_cues / spread[:, None], from_memory, bias - mean / spread @ from_cues, output]
