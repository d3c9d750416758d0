"""Binary BCH codes over GF(1024), shortened to whole bytes.

A word is its message and then its parity, most significant bit first. The parity is the remainder by the
generator, padded with zeros that nothing reads. A decoder may be given a `limit` below the code's `t`. The
syndromes that it has to spare are then a check: each step down makes a miscorrection 1,000 times less likely.

Decoding uses the Berlekamp-Massey algorithm, and a Chien search that tries every bit position at once.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from vadmux.jit import bank_kernel, inline
from vadmux.units import Array, Bytes

MOST_ERRORS, LONGEST_WORD_BYTES = 41, 127
FAILED = -1
_ORDER, _FIELD_POLYNOMIAL = 1023, 0x409
# The longest parity fits in this many 64-bit registers.
_REGISTERS = 6


def _powers_of_alpha() -> Array:
    powers = [1]
    while len(powers) < 2 * _ORDER:
        doubled = powers[-1] << 1
        powers.append(doubled ^ _FIELD_POLYNOMIAL * (doubled > _ORDER))
    return np.array(powers, np.int16)


_EXP = _powers_of_alpha()
_LOG = np.zeros(_ORDER + 1, np.int16)
_LOG[_EXP[:_ORDER]] = range(_ORDER)


def _minimal_polynomial(power: int) -> int:
    terms = [1]
    for root in {(power << shift) % _ORDER for shift in range(10)}:
        scaled = [term and int(_EXP[_LOG[term] + root]) for term in terms]
        terms = [low ^ high for low, high in zip([*scaled, 0], [0, *terms], strict=True)]
    return sum(term << degree for degree, term in enumerate(terms))


@functools.cache
def _generator(t: int) -> int:
    if t == 0:
        return 1
    before, power = _generator(t - 1), 2 * t - 1
    if any((power << shift) % _ORDER < power for shift in range(10)):
        return before
    factor, product = _minimal_polynomial(power), 0
    for degree in range(factor.bit_length()):
        product ^= (factor >> degree & 1) * before << degree
    return product


def parity_bytes(t: int) -> int:
    return (_generator(t).bit_length() + 6) // 8


def _remainders_of_bytes(t: int) -> Array:
    """The remainder of each one-byte message, as [byte, register], aligned to the first register's top."""
    generator, rows = _generator(t), np.zeros((1, _REGISTERS), np.int64)
    degree = generator.bit_length() - 1
    remainder = 1 << degree
    for _ in range(8):
        remainder ^= generator * (remainder >> degree)
        spelt = (remainder << 64 * _REGISTERS - degree).to_bytes(8 * _REGISTERS)
        rows = np.concatenate((rows, rows ^ np.frombuffer(spelt, ">i8")))
        remainder <<= 1
    return rows


class Tables(NamedTuple):
    """The look-up tables and scratch arrays of the BCH kernels."""

    degrees: Array  # [t]: the bits of parity
    remainders: Array  # [t, byte, register]
    odd_powers: Array  # [degree, k]: alpha ** (degree * (2k + 1))
    # From `starts[j, c]` on, `runs` has alpha ** (c + j * position) for each bit position.
    runs: Array
    starts: Array
    registers: Array
    work: Array


@functools.cache
def _constant_tables() -> tuple[Array, Array, Array, Array, Array]:
    every_t = range(MOST_ERRORS + 1)
    degrees = np.array([_generator(t).bit_length() - 1 for t in every_t])
    odd_powers = _EXP[np.outer(np.arange(degrees[-1]), 2 * np.arange(MOST_ERRORS) + 1) % _ORDER]
    runs, starts, size = [], np.zeros((MOST_ERRORS + 1, _ORDER), np.int32), 0
    for step in every_t[1:]:
        cycle = _ORDER // math.gcd(step, _ORDER)
        for first in range(_ORDER // cycle):
            logs = (first + step * np.arange(cycle + _ORDER)) % _ORDER
            starts[step, logs[:cycle]] = size + np.arange(cycle)
            runs.append(_EXP[logs])
            size += len(logs)
    remainders = np.array([_remainders_of_bytes(t) for t in every_t])
    return degrees, remainders, odd_powers, np.concatenate(runs), starts


def new_tables() -> Tables:
    return Tables(*_constant_tables(), np.zeros(_REGISTERS + 1, np.int64), np.zeros((5, _ORDER), np.int16))


@inline
def _divide(tables: Tables, t: int, word: Bytes) -> int:
    """Leaves the remainder of the word's message in the registers, and returns the message's length."""
    rows, registers = tables.remainders[t], tables.registers
    size, used = len(word) - (tables.degrees[t] + 7) // 8, (tables.degrees[t] + 63) // 64
    first = 0
    for index in range(len(registers)):
        registers[index] = 0
    for position in range(size):
        row = np.uint8(first >> 56 ^ word[position])
        first = (first << 8 | registers[1] >> 56 & 0xFF) ^ rows[row, 0]
        for index in range(1, used):
            registers[index] = (registers[index] << 8 | registers[index + 1] >> 56 & 0xFF) ^ rows[row, index]
    registers[0] = first
    return size


@inline
def _remainder_byte(tables: Tables, index: int) -> int:
    return tables.registers[index >> 3] >> (56 - 8 * (index & 7)) & 0xFF


@inline
def _times(first: int, second: int) -> int:
    return 0 | _EXP[_LOG[first] + _LOG[second]] if first and second else 0


@inline
def _find_syndromes(tables: Tables, t: int, word: Bytes) -> bool:
    """Put the syndromes in the first row of `work`. Return whether the word has any errors."""
    size, syndromes, odd, any_wrong = _divide(tables, t, word), tables.work[0], tables.work[1], False
    for k in range(t):
        odd[k] = 0
    for index in range(len(word) - size):
        wrong = _remainder_byte(tables, index) ^ word[size + index]
        for bit in range(8 if wrong else 0):
            degree = tables.degrees[t] - 1 - 8 * index - bit
            if wrong << bit & 0x80 and degree >= 0:
                any_wrong = True
                for k in range(t):
                    odd[k] ^= tables.odd_powers[degree, k]
    for power in range(1, 2 * t * any_wrong):
        half = syndromes[power >> 1]
        syndromes[power] = odd[power >> 1] if power & 1 else _times(half, half)
    return any_wrong


@inline
def _find_locator(tables: Tables, t: int, limit: int) -> int:
    """Put the error locator in the second row of `work`. Return its degree, or FAILED if over `limit`."""
    syndromes, locator, former, spare = tables.work[0], tables.work[1], tables.work[2], tables.work[3]
    for term in range(t + 1):
        locator[term] = former[term] = term == 0
    degree, shift, former_log = 0, 1, 0
    # In a binary code, every other step finds nothing to do.
    for step in range(0, 2 * t, 2):
        discrepancy = 0
        for term in range(degree + 1):
            discrepancy ^= _times(locator[term], syndromes[step + 1 - term])
        if discrepancy:
            grows = 2 * degree <= step
            degree = step + 1 - degree if grows else degree
            if degree > limit:
                return FAILED
            scale = _EXP[_LOG[discrepancy] + _ORDER - former_log]
            for term in range(degree + 1):
                spare[term] = locator[term]
                if term >= shift:
                    locator[term] ^= _times(scale, former[term - shift])
            if grows:
                former, spare, shift, former_log = spare, former, 0, 0 | _LOG[discrepancy]
                for term in range(degree + 1, t + 1):
                    former[term] = 0
        shift += 2
    return degree


@inline
def _flip_roots(tables: Tables, degree: int, bits: int, word: Bytes) -> int:
    """Flip the bits at the locator's roots. Unless all lie in the word, change nothing and return FAILED."""
    locator, values, found = tables.work[1], tables.work[4], 0
    for position in range(bits):
        values[position] = locator[degree]
    for step in range(1, degree + 1):
        if locator[degree - step]:
            run = tables.runs[tables.starts[step, _LOG[locator[degree - step]]] :]
            for position in range(bits):
                values[position] ^= run[position]
    for position in range(bits):
        found += values[position] == 0
    if found != degree:
        return FAILED
    for position in range(bits):
        if values[position] == 0:
            bit = bits - 1 - position
            word[bit >> 3] ^= 0x80 >> (bit & 7)
    return degree


@bank_kernel
def add_parity(tables: Tables, t: int, word: Bytes) -> None:
    """Compute the parity of a word's message, and write it in the word's last bytes."""
    size = _divide(tables, t, word)
    for index in range(len(word) - size):
        word[size + index] = _remainder_byte(tables, index)


@bank_kernel
def correct(tables: Tables, t: int, limit: int, word: Bytes) -> int:
    """Correct a word in place. Returns how many bits were wrong, or FAILED if more than `limit` were."""
    if not _find_syndromes(tables, t, word):
        return 0
    degree = _find_locator(tables, t, limit)
    bits = 8 * len(word) - -tables.degrees[t] % 8
    return FAILED if degree == FAILED else _flip_roots(tables, degree, bits, word)
