"""The slots that the logical channels fill are, bit for bit, those of version 0.4."""

import hashlib
from collections import deque
from random import Random

import pytest

from vadmux.data.datalink import DataLink
from vadmux.data.scale import ONE_LINE, trunk_scale


def digest_of_session(seed, bearers):
    """Both ends talk, write, signal and restart at random, over a line with delay and damage.

    The digest covers all that they send, deliver and report.
    """
    random, digest = Random(seed), hashlib.sha256()
    signalling, floor, damage = seed % 2 == 1, seed % 4 >= 2, (0, 0.02, 0.3)[seed % 3]
    scale = ONE_LINE if bearers == 1 else trunk_scale(bearers)
    ends, streams, talking = [None, None], [[], []], [False, False]
    lines = [deque([b""] * random.randrange(12)) for _ in ends]
    for step in range(600):
        for side in 0, 1:
            if not step or random.random() < 0.002:
                ends[side], streams[side] = DataLink(side == 0, random.getrandbits(32), scale, signalling), []
                ends[side].has_floor = floor
        for side, end in enumerate(ends):
            end.clock.seconds += 0.01
            talking[side] ^= random.random() < 0.03
            if random.random() < 0.01:
                streams[side].append(end.open())
            streams[side] += filter(None, [end.next_opened()])
            for stream in streams[side]:
                if random.random() < 0.01:
                    stream.write(random.randbytes(random.choice([1, 40, 900 * bearers])))
                digest.update(stream.read())
            if signalling:
                if random.random() < 0.05:
                    end.signalling.write(random.randbytes(random.randrange(90)))
                digest.update(end.signalling.read())
            slots = bearers * (int(end.needs_floor) if talking[side] else 5)
            sent = bytearray(end.fill(slots))
            digest.update(sent + repr((end.waiting, end.packet_slots, end.counters.packets_sent)).encode())
            if sent and random.random() < damage:
                sent[random.randrange(len(sent))] ^= 1
            lines[side].append(bytes(sent))
            arrived = lines[side].popleft()
            ends[1 - side].accept(arrived)
            ends[1 - side].count_unused(floor and not arrived)
    return digest.hexdigest()[:16]


@pytest.mark.parametrize(
    ("bearers", "seed", "digest"),
    [
        (1, 0, "1ec2a72dc0f1faef"),
        (1, 1, "2c6831d882c07f4a"),
        (1, 2, "4f7efa24ba0542a6"),
        (1, 5, "e1aa7084a12b9590"),
        (1, 7, "07d9a12d44eb5960"),
        (1, 11, "68b609da4c1a1366"),
        (8, 3, "3e0138a644a888c3"),
        (8, 5, "f1dd6d357db161c4"),
        (200, 2, "a9fe98aff77644db"),
        (200, 7, "8d2a0a7e37e7aea7"),
    ],
)
def test_a_session_sends_the_released_bits(bearers, seed, digest):
    assert digest_of_session(seed, bearers) == digest
