"""Drive a transmitter and a receiver 20 ms at a time, as a sound card would: python stream_blocks.py"""

import vadmux

BLOCK = vadmux.SAMPLE_RATE // 50

speech = vadmux.load_recordings()[0].samples[: 100 * BLOCK]
transmitter, receiver = vadmux.Transmitter(), vadmux.Receiver()
receiver.process(transmitter.lead_in())

for start in range(0, len(speech), BLOCK):
    heard = receiver.process(transmitter.process(speech[start : start + BLOCK]))
    print("#" if (heard.kinds == vadmux.FrameKind.SPEECH).any() else ".", end="")
print()
