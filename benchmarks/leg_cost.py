"""The CPU that SRTP and Opus add to a phone's leg, as a ratio to plain G.711 in the same run.

Two banks of RTP ports talk to each other on loopback, as fast as they can. The line's own work is left out.
"""

import statistics
import time
from contextlib import ExitStack

import numpy as np

from testbed.processes import HOST, free_ports
from vadmux.media.audio import read_audio
from vadmux.media.sample import SAMPLE_CALL
from vadmux.node.rtp.ports import RtpPorts
from vadmux.node.rtp.settings import PORT_STEP, RtpSettings
from vadmux.rtp.sdes import CryptoAttribute
from vadmux.rtp.sender import PACKET_FRAMES
from vadmux.transport.address import Address
from vadmux.units import FRAME_RATE, FRAME_SAMPLES, Samples

LEGS, PACKETS, ROUNDS = 48, 100, 5
CASES = {
    "G.711": ("pcmu", False),
    "G.711, SRTP": ("pcmu", True),
    "Opus": ("opus", False),
    "Opus, SRTP": ("opus", True),
}


def core_share(speech: Samples, codec: str, with_srtp: bool) -> float:
    """The share of a core that one leg takes, in both directions."""
    first_port = free_ports(2 * PORT_STEP * LEGS)
    addresses = [Address(HOST, first_port + side * PORT_STEP * LEGS) for side in range(2)]
    with ExitStack() as stack:
        banks = [stack.enter_context(RtpPorts(RtpSettings(address), LEGS)) for address in addresses]
        for channel in range(LEGS):
            keys = [str(CryptoAttribute.generate()) for _ in banks]
            for side, bank in enumerate(banks):
                peer = Address(HOST, addresses[1 - side].port + PORT_STEP * channel)
                srtp = (keys[side], keys[1 - side]) if with_srtp else None
                bank.attach(channel, peer, codec, False, 101, False, srtp=srtp)
        started_s = time.thread_time()
        for block in np.split(speech, PACKETS):
            for bank in banks:
                bank.hear(block)
                bank.speak(PACKET_FRAMES)
        used_s = time.thread_time() - started_s
        assert banks[1].counters().received == LEGS * PACKETS
    return used_s / (2 * LEGS) / (PACKETS * PACKET_FRAMES / FRAME_RATE)


def main() -> None:
    call, length = read_audio(SAMPLE_CALL), PACKETS * PACKET_FRAMES * FRAME_SAMPLES
    speech = np.stack([np.roll(call, 1000 * leg)[:length] for leg in range(LEGS)], axis=1)
    rounds = [{name: core_share(speech, *case) for name, case in CASES.items()} for _ in range(ROUNDS)]
    for name in CASES:
        share = statistics.median(each[name] for each in rounds)
        ratio = statistics.median(each[name] / each["G.711"] for each in rounds)
        print(f"{name:12} {share:.3%} of a core for each leg, {ratio:.1f} times G.711")


if __name__ == "__main__":
    main()
