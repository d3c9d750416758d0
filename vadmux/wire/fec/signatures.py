"""The 16 bits that open a block and name its kind. Any two signatures differ in six bits or more.

They all begin `001`, the opposite of a frame's sync pattern, so a receiver of plain frames conceals a block.
"""

import numpy as np

SIGNATURE_BYTES = 2
SIGNATURES = (
    *(0x2B4D, 0x2B72, 0x2A8A, 0x2AB5, 0x2D06, 0x2D39, 0x2CC1),
    *(0x2CFE, 0x21D8, 0x21E7, 0x201F, 0x2654, 0x2793),
)
NO_KIND = -1
_MOST_WRONG = 3

# For any 16 bits, the kind whose signature differs from them in one bit at most, or NO_KIND.
ALL_BUT_ONE = np.full(1 << 16, NO_KIND, np.int8)
for _kind, _signature in enumerate(SIGNATURES):
    ALL_BUT_ONE[[_signature, *(_signature ^ 1 << bit for bit in range(16))]] = _kind


def kind_near(bits: int) -> int:
    """The kind whose signature is nearest, or NO_KIND if none is near."""
    if (kind := int(ALL_BUT_ONE[bits])) != NO_KIND:
        return kind
    wrong = [(bits ^ signature).bit_count() for signature in SIGNATURES]
    return wrong.index(min(wrong)) if min(wrong) <= _MOST_WRONG else NO_KIND


def has_blocks(line: bytes, block_bytes: int, run: int = 6) -> bool:
    """Whether `run` signatures follow each other, a block apart, at any bit offset."""
    data = np.frombuffer(line, np.uint8).astype(np.int32)
    threes = data[:-2] << 16 | data[1:-1] << 8 | data[2:]
    for shift in range(8):
        found = ALL_BUT_ONE[threes >> shift + 1 & 0xFFFF] != NO_KIND
        for _ in range(run - 1):
            found = found[:-block_bytes] & found[block_bytes:]
        if found.any():
            return True
    return False
