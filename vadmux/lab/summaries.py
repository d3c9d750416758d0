"""One-line descriptions of results, for their `repr`. A notebook prints that after every cell."""

from vadmux.units import SAMPLE_RATE, Figures, Samples


def length_of(samples: Samples) -> str:
    return f"{len(samples) / SAMPLE_RATE:.1f} s of audio"


def some_of(figures: Figures, *names: str) -> str:
    """Those of these figures that have a value, under the keys that fetch them."""
    values = {name: value for name in names if (value := figures.get(name)) is not None}
    return ", ".join(f"{name}={_rounded(value)}" for name, value in values.items())


def _rounded(value: float) -> str:
    return f"{value:.0f}" if value >= 100 else f"{value:.3g}"
