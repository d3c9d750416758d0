"""The FEC block: a signature that names its kind, followed by BCH words XORed with a mask.

Each kind has its own mask, so a block decodes only as its own kind and only at its own bit position. Without
the mask, a strong code's word would pass for a weak code's. A word that had slipped by a few bits would also
be "corrected" into a shifted message.
"""

from collections.abc import Mapping, Sequence
from hashlib import shake_128
from typing import NamedTuple

import numpy as np

from vadmux.jit import bank_kernel, inline
from vadmux.units import Array, Bytes
from vadmux.wire.fec.bch import FAILED, Tables, add_parity, correct, new_tables, parity_bytes
from vadmux.wire.fec.signatures import ALL_BUT_ONE, NO_KIND, SIGNATURE_BYTES, SIGNATURES, kind_near

# With this many syndromes to spare, fewer than one random word in a billion decodes.
_SPARE_TO_BE_SURE = 3
_WRONG_IN_LIKELY = 6
_BYTES, _T, _LIMIT, _MESSAGE_BYTES = range(4)


class Word(NamedTuple):
    """The layout of a BCH word.

    `size` is in bytes, parity included. Its code could correct `t` errors, and the decoder corrects up to
    `limit`.
    """

    size: int
    t: int
    limit: int

    @property
    def message_bytes(self) -> int:
        return self.size - parity_bytes(self.t)


class DecodedBlock(NamedTuple):
    """A block after FEC decoding.

    `errors` has the number of bits corrected in each word, or FAILED. A block is `sure` if its first word had
    so few errors that it cannot have decoded by chance.
    """

    kind: int
    message: bytes
    errors: list[int]
    sure: bool


@inline
def _byte_at(line: Bytes, byte: int, shift: int) -> int:
    return ((0 | line[np.uint64(byte)]) << 8 | line[np.uint64(byte + 1)]) >> (8 - shift) & 0xFF


@inline
def _unmask(line: Bytes, bit: int, mask: Bytes, word: Bytes) -> None:
    for index in range(len(word)):
        word[index] = _byte_at(line, (bit >> 3) + index, bit & 7) ^ mask[index]


@bank_kernel
def _encode(tables: Tables, words: Array, mask: Bytes, message: Bytes, body: Bytes) -> None:
    for word in words:
        for index in range(word[_MESSAGE_BYTES]):
            body[index] = message[index]
        add_parity(tables, word[_T], body[: word[_BYTES]])
        for index in range(word[_BYTES]):
            body[index] ^= mask[index]
        message, body, mask = message[word[_MESSAGE_BYTES] :], body[word[_BYTES] :], mask[word[_BYTES] :]


@bank_kernel
def _decode(
    tables: Tables, words: Array, mask: Bytes, line: Bytes, bit: int, message: Bytes, errors: Array
) -> None:
    """Each word's parity is overwritten by the next word, which leaves the message in one piece."""
    for index, word in enumerate(words):
        _unmask(line, bit, mask, message[: word[_BYTES]])
        errors[index] = correct(tables, word[_T], word[_LIMIT], message[: word[_BYTES]])
        bit, mask, message = bit + 8 * word[_BYTES], mask[word[_BYTES] :], message[word[_MESSAGE_BYTES] :]


@bank_kernel
def _hunt(
    tables: Tables, kinds: Array, firsts: Array, masks: Bytes, line: Bytes, start: int, stop: int, room: Bytes
) -> int:
    for bit in range(start, stop):
        kind = kinds[_byte_at(line, bit >> 3, bit & 7) << 8 | _byte_at(line, (bit >> 3) + 1, bit & 7)]
        if kind != NO_KIND and firsts[kind, _BYTES]:
            word, t = room[: firsts[kind, _BYTES]], firsts[kind, _T]
            _unmask(line, bit + 8 * SIGNATURE_BYTES, masks[kind], word)
            if correct(tables, t, min(firsts[kind, _LIMIT], t - _SPARE_TO_BE_SURE), word) != FAILED:
                return bit
    return stop


class Envelope:
    """The FEC encoder and decoder for blocks of `size` bytes.

    `layouts` has the words of each kind of block, which fill all but the signature's 2 bytes. A block may
    start at any bit of a `line`, which needs a spare byte after the block.
    """

    def __init__(self, size: int, layouts: Mapping[int, Sequence[Word]]) -> None:
        self.size, self.layouts, self._tables = size, layouts, new_tables()
        self.room = {kind: sum(word.message_bytes for word in words) for kind, words in layouts.items()}
        self._words = {
            kind: np.array([(*word, word.message_bytes) for word in words]) for kind, words in layouts.items()
        }
        self._masks = np.zeros((len(SIGNATURES), size - SIGNATURE_BYTES), np.uint8)
        self._first_words = np.zeros((len(SIGNATURES), 4), np.int64)
        for kind, words in self._words.items():
            mask = shake_128(b"block" + bytes([kind])).digest(size - SIGNATURE_BYTES)
            self._masks[kind], self._first_words[kind] = np.frombuffer(mask, np.uint8), words[0]
        self._message, self._body = np.zeros((2, size - SIGNATURE_BYTES), np.uint8)

    def encode(self, kind: int, message: bytes) -> bytes:
        """Return the block that carries a message. A short message is padded with zeros."""
        self._message[: self.room[kind]] = np.frombuffer(message.ljust(self.room[kind], b"\0"), np.uint8)
        _encode(self._tables, self._words[kind], self._masks[kind], self._message, self._body)
        return SIGNATURES[kind].to_bytes(SIGNATURE_BYTES) + self._body.tobytes()

    def decode(self, line: Bytes, bit: int, likely: int = NO_KIND) -> DecodedBlock | None:
        """Decode the block that is expected at `bit`. Return None if it cannot be told from noise.

        If the signature is damaged, the `likely` kind is tried too.
        """
        signature = int.from_bytes(line[bit >> 3 : (bit >> 3) + 3].tobytes()) >> 8 - (bit & 7) & 0xFFFF
        kind = kind_near(signature)
        decoded = self._decode_as(kind, line, bit)
        if decoded and decoded.errors[0] != FAILED:
            return decoded
        # A strong code survives more errors than a signature does, so a word that decodes overrules it.
        if likely not in (kind, NO_KIND) and (signature ^ SIGNATURES[likely]).bit_count() <= _WRONG_IN_LIKELY:
            second = self._decode_as(likely, line, bit)
            if second and second.sure:
                return second
        return decoded if ALL_BUT_ONE[signature] != NO_KIND else None

    def _decode_as(self, kind: int, line: Bytes, bit: int) -> DecodedBlock | None:
        if kind not in self._words:
            return None
        words = self._words[kind]
        errors = np.empty(len(words), np.int64)
        _decode(
            self._tables, words, self._masks[kind], line, bit + 8 * SIGNATURE_BYTES, self._message, errors
        )
        counts = errors.tolist()
        sure = 0 <= counts[0] <= self.layouts[kind][0].t - _SPARE_TO_BE_SURE
        return DecodedBlock(kind, self._message[: self.room[kind]].tobytes(), counts, sure)

    def hunt(self, line: Bytes, start: int, stop: int) -> int:
        """The first bit from `start` at which a sure block begins, or else `stop`."""
        return _hunt(self._tables, ALL_BUT_ONE, self._first_words, self._masks, line, start, stop, self._body)
