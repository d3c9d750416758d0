"""Carry a file in the silences of a call, over a line with bit errors: python send_a_file.py [AUDIO]"""

import sys
from pathlib import Path

import vadmux

speech = vadmux.read_audio(sys.argv[1]) if sys.argv[1:] else vadmux.load_recordings()[0].samples
data = Path(__file__).read_bytes() * 50

result = vadmux.simulate(speech, data, line=vadmux.LineSettings(ber=1e-4, delay_ms=50))

vadmux.write_audio("heard.flac", result.samples)
print(f"speech took {result.figures['speech_share']:.0%} of the line")
print(f"{len(result.data):,} bytes arrived {'intact' if result.data == data else 'DAMAGED'}")
