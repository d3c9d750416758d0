import numpy as np

from vadmux.console.frames import LossTracker
from vadmux.terminal import Use
from vadmux.units import TICK_FRAMES


def test_only_those_who_were_talking_lose_speech_and_the_samples_show_their_share():
    talking, lost = [Use.SPEECH, Use.IDLE], [Use.LOST, Use.LOST]
    uses = np.array([talking, talking, talking, lost, talking], np.uint8).repeat(TICK_FRAMES, axis=0)
    losses = LossTracker(2)
    columns = [losses.column(uses) for _ in range(5)]
    assert {(each["speech"], each["speech_lost"], each["line_lost"]) for each in columns} == {(5, 1, 0.2)}
    assert sorted(each["talkers"] for each in columns) == ["li", "si", "si", "si", "si"]
    assert losses.column(uses[:0])["talkers"] == ""
