"""Design the QMF and the quantizers, and print vadmux/codec/tables.py.

    python scripts/design_tables.py > vadmux/codec/tables.py

The tables are part of the wire format: a change to them changes the golden vectors.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, signal, stats

TAPS = 24
STOPBAND_EDGE = 0.65  # of the Nyquist frequency
STOPBAND_WEIGHT = 0.1
# Speech's prediction error, divided by the step, has heavier tails than a Gaussian. Heavier models than
# this one adapt faster but amplify bit errors; lighter ones overload at each pitch pulse.
RESIDUAL_MODEL = stats.t(8)
RESIDUAL_MEAN = 0.8  # mean magnitude, in steps

Vector = NDArray[np.float64]


def design_qmf() -> Vector:
    """Half of a symmetric low-pass, by Johnston's criterion: a flat response, little stop-band energy."""
    frequencies = np.linspace(0, np.pi, 512)
    basis = 2 * np.cos(np.outer(frequencies, np.arange(TAPS // 2) + 0.5))
    stopband = frequencies > STOPBAND_EDGE * np.pi

    def errors(half: Vector) -> Vector:
        response = basis @ half
        ripple = response**2 + response[::-1] ** 2 - 1
        return np.concatenate(
            [ripple, np.sqrt(STOPBAND_WEIGHT * len(ripple) / stopband.sum()) * response[stopband]]
        )

    start = signal.firwin(TAPS, 0.53)[TAPS // 2 :]
    return optimize.least_squares(errors, start, xtol=1e-15, ftol=1e-15, gtol=1e-15).x[::-1]


def design_quantizer(bits: int) -> tuple[float, float, float]:
    """The companding curve with the least squared error on the model, and the mean level that it gives."""
    magnitudes = RESIDUAL_MODEL.ppf(0.5 + (np.arange(200_000) + 0.5) / 400_000)
    magnitudes *= RESIDUAL_MEAN / magnitudes.mean()
    cells = 1 << (bits - 1)

    def quantize(curve: Vector) -> Vector:
        slope, bend = curve
        cell = np.minimum(np.floor(cells * magnitudes / (slope + bend * magnitudes)), cells - 1)
        centre = (cell + 0.5) / cells
        return slope * centre / (1 - bend * centre)

    best = optimize.minimize(
        lambda curve: np.mean((quantize(curve) - magnitudes) ** 2), [1.8, 0.5], method="Nelder-Mead"
    )
    return best.x[0], best.x[1], quantize(best.x).mean()


def main() -> None:
    print('"""Made by scripts/design_tables.py."""\n')
    print("# The first half of the symmetric low-pass filter, in units of 2**-16.")
    print(f"QMF_HALF = {tuple(round(tap * 65536) for tap in design_qmf())}\n")
    print("# Bits a sample: the companding curve's slope and bend, and the mean level, in units of 2**-7.")
    print("QUANTIZERS = {")
    for bits in range(2, 6):
        print(f"    {bits}: {tuple(round(value * 128) for value in design_quantizer(bits))},")
    print("}")


if __name__ == "__main__":
    main()
