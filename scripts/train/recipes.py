"""Each detector's network size and its two phases of training.

A long phase learns the task, and a short one sets the trade between clipping and silence. For `robust` they
give base weights, which two more phases tune for drones. `choosing` picks among their results.
"""

from scripts.train.drones import DRONE_KINDS, DRONES, HARD_DRONES
from scripts.train.fitting import Phase, Recipe
from scripts.train.scenes import DRILLS, GENERAL

# The cost of clipping each kind of scene: for stepsize's two phases, then for robust's.
# They were chosen by scoring on the rest of the corpus.
_CLIP_COSTS = {
    "hushed": (11, 8, 5, 10),
    "steady": (14, 25, 2.5, 5),
    "drowned": (3, 3, 2, 1.5),
    "hiss": (1.2, 0.6, 2, 2),
    "loud hiss": (0.35, 0.15, 2, 2),
    "calm": (5.5, 5.5, 3, 2.3),
    "even": (20, 70, 2.5, 9),
    "noisy": (6, 6, 2.8, 2.6),
    "din": (2.4, 2.2, 2.6, 2.9),
    "phone": (4.5, 3.8, 2.2, 5),
    "meeting": (0.5, 0.5, 0.35, 0.08),
    "dense": (4.5, 5, 3.2, 1.7),
    "nobody": (1.5, 1.5, 1.5, 1.5),
    "plain": (0.2, 0.2, 0.2, 0.2),
    "signal": (3, 3, 3, 3),
}


def _phases(first_column: int, updates: int, later_updates: int) -> tuple[Phase, Phase]:
    costs, later_costs = (
        {kind: row[first_column + step] for kind, row in _CLIP_COSTS.items()} for step in (0, 1)
    )
    return (
        Phase([(GENERAL, 14_400)], updates, 8e-3, costs),
        Phase([(DRILLS, 1920)], later_updates, 2e-3, later_costs),
    )


RECIPES = {
    "stepsize": Recipe(48, (32,), _phases(0, 36_000, 14_000)),
    "robust": Recipe(48, (64, 32), _phases(2, 14_000, 9000)),
}

_TUNING_SCENES = ((GENERAL, 2400), (DRILLS, 400), (DRONES, 1920), (HARD_DRONES, 960))


_KNOWN_COSTS = RECIPES["robust"].phases[-1].clip_costs
# The kinds of scene that the base knows keep their costs, and are held to its answers.
_CHANGE_COSTS = dict.fromkeys(_KNOWN_COSTS, 4)
TUNINGS = (
    Phase(
        _TUNING_SCENES,
        2500,
        2e-3,
        {**_KNOWN_COSTS, **dict.fromkeys(DRONE_KINDS, 3)},
        _CHANGE_COSTS,
        weight_decay=0,
    ),
    # After the first tuning the hangover is too long, most of all in dense speech.
    Phase(
        (),
        1400,
        1.5e-3,
        {**_KNOWN_COSTS, **dict.fromkeys(DRONE_KINDS, 1.3)},
        {**_CHANGE_COSTS, "dense": 10, "opening": 1},
        weight_decay=0,
    ),
)
