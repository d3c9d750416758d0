"""Made by scripts/design_tables.py."""

# The first half of the symmetric low-pass filter, in units of 2**-16.
QMF_HALF = (78, -194, -128, 646, 46, -1545, 451, 3151, -1993, -6514, 7914, 30850)

# Bits a sample: the companding curve's slope and bend, and the mean level, in units of 2**-7.
QUANTIZERS = {
    2: (240, 28, 106),
    3: (239, 58, 104),
    4: (233, 78, 103),
    5: (227, 92, 103),
}
