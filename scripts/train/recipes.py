"""Each detector's size, length of training, and costs of clipping."""

from scripts.train.fitting import Recipe

_STEPSIZE_COSTS = {
    "hushed": 10,
    "steady": 5,
    "drowned": 3,
    "hiss": 2,
    "loud hiss": 0.8,
    "calm": 7,
    "noisy": 8,
    "din": 6,
    "phone": 5,
    "meeting": 1,
    "dense": 7,
    "nobody": 2,
    "signal": 4,
}
_ROBUST_COSTS = {
    "hushed": 5,
    "steady": 3,
    "drowned": 3,
    "hiss": 3,
    "loud hiss": 3,
    "calm": 3.5,
    "noisy": 3,
    "din": 3,
    "phone": 2.5,
    "meeting": 0.7,
    "dense": 2.2,
    "nobody": 2,
    "signal": 3,
}

RECIPES = {
    "stepsize": Recipe(48, (32,), 12_800, 12_000, _STEPSIZE_COSTS),
    "robust": Recipe(48, (64, 32), 12_800, 8_000, _ROBUST_COSTS),
}
