"""Limits that both an option's declaration and the code behind it must know.

They stand apart from `config`, so that a new option does not make the kernels compile again.
"""

MAX_TALKERS = 2048
MAX_WAIT_MS = 2_000
MAX_LOOKAHEAD_MS, MAX_HANGOVER_MS = 1_000, 10_000
# Of the sample rates of audio files, in Hz.
LOWEST_RATE, HIGHEST_RATE = 1_000, 768_000
# Audio is played and sent in packets, so no echo comes back sooner than this.
SHORTEST_ECHO_MS = 20
# The echo canceller looks no further back than this.
LONGEST_ECHO_MS = 500
# Of synthetic calls: the mean length unless another is given, the longest mean, and the most load.
CALL_S, MAX_CALL_S, MAX_ERLANGS = 180.0, 86_400, 10_000
