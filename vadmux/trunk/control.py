"""Control words: who holds the bearers in a superframe, and some talkers' noise.

A word is a bitmap of the talkers for each period, the index of the first talker whose noise follows, those
noise descriptions, and a CRC-32. It is cut into Hamming (15, 11) blocks. Each word is complete in itself,
so an error is forgotten at the next one; and a word that fails its check is never acted on.
"""

import zlib
from typing import NamedTuple

import numpy as np

from vadmux.trunk.plan import BLOCK_BITS, BLOCK_MESSAGE_BITS, CHECK_BITS, INDEX_BITS, NOISE_BITS, TrunkPlan
from vadmux.units import Array, Bytes, Flags

# Position p of a block counts in parity check b if bit b of p is set, so a syndrome names the wrong position.
_POSITIONS = np.arange(1, BLOCK_BITS + 1, dtype=np.uint8)
_IS_PARITY = _POSITIONS & (_POSITIONS - 1) == 0


class ControlWords(NamedTuple):
    granted: Flags  # [word, period, talker]
    first_talker: Array  # [word]
    noise: Array  # [word, entry]


def _to_bits(numbers: Array, width: int) -> Bytes:
    return (numbers[..., None] >> np.arange(width)[::-1] & 1).astype(np.uint8).reshape(len(numbers), -1)


def _from_bits(bits: Bytes, width: int) -> Array:
    return bits.reshape(len(bits), -1, width) @ (1 << np.arange(width)[::-1])


def _checks(messages: Bytes) -> Bytes:
    # The CRC starts from a constant, so that a dead line of zeros does not pass.
    return _to_bits(np.array([zlib.crc32(row, 0x7A51) for row in np.packbits(messages, axis=1)]), CHECK_BITS)


def _syndromes(blocks: Bytes) -> Bytes:
    return np.bitwise_xor.reduce(blocks * _POSITIONS, axis=-1)


def encode_words(plan: TrunkPlan, words: ControlWords) -> Bytes:
    """The signalling bit of each bearer, as [frame, bearer]."""
    count, size = len(words.granted), plan.word_blocks(plan.periods)
    fields = (
        words.granted.reshape(count, -1),
        _to_bits(words.first_talker, INDEX_BITS),
        _to_bits(words.noise, NOISE_BITS),
    )
    messages = np.hstack(fields, dtype=np.uint8)
    spare = np.zeros((count, size * BLOCK_MESSAGE_BITS - messages.shape[1] - CHECK_BITS), np.uint8)
    blocks = np.zeros((count, size, BLOCK_BITS), np.uint8)
    blocks[..., ~_IS_PARITY] = np.hstack((messages, _checks(messages), spare)).reshape(count, size, -1)
    blocks[..., _IS_PARITY] = _syndromes(blocks)[..., None] & _POSITIONS[_IS_PARITY] > 0
    bits = np.zeros((count, plan.superframe_frames * plan.bearers), np.uint8)
    bits[:, : size * BLOCK_BITS] = blocks.reshape(count, -1)
    return bits.reshape(-1, plan.bearers)


def decode_words(plan: TrunkPlan, bits: Bytes) -> tuple[ControlWords, Flags]:
    """The words, and which of them can be trusted."""
    count, size = len(bits) // plan.superframe_frames, plan.word_blocks(plan.periods)
    blocks = bits.reshape(count, -1)[:, : size * BLOCK_BITS].reshape(count, size, BLOCK_BITS)
    corrected = (blocks ^ (_syndromes(blocks)[..., None] == _POSITIONS))[..., ~_IS_PARITY].reshape(count, -1)
    end = plan.message_bits(plan.periods)
    messages = np.ascontiguousarray(corrected[:, :end])
    granted, first_talker, noise = np.split(
        messages, plan.periods * plan.talkers + np.array([0, INDEX_BITS]), axis=1
    )
    words = ControlWords(
        granted.reshape(count, plan.periods, -1) > 0,
        _from_bits(first_talker, INDEX_BITS)[:, 0],
        _from_bits(noise, NOISE_BITS),
    )
    intact = (corrected[:, end : end + CHECK_BITS] == _checks(messages)).all(axis=1)
    return words, intact & (words.granted.sum(axis=2) <= plan.capacity).all(axis=1)
