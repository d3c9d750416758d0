"""Options of the speech path: the detector, the coder, echo, and how speech and data share the line."""

from collections.abc import Mapping
from dataclasses import dataclass

from vadmux.config.option import Need, Options, option, option_group
from vadmux.config.texts import parse_detector_settings
from vadmux.errors import VadmuxError, require_range, setting
from vadmux.limits import LONGEST_ECHO_MS, MAX_HANGOVER_MS, MAX_LOOKAHEAD_MS, SHORTEST_ECHO_MS
from vadmux.plugins import NameOrPlugin

# The table of detectors needs NumPy, so their names are repeated here. A test compares the two.
DETECTORS = (
    *("stepsize", "robust", "always", "stepsize-classic", "stepsize-5band", "lynch", "un-kim", "np"),
    *("led", "aled", "led2", "dled", "webrtc", "silero"),
)
# In the lab, this stands for a detector that knows the true talkspurts.
ORACLE = "oracle"

_STOLEN_KBPS = (0, 6, 12)
_NO_PAUSES = "the detector is 'always', which finds no pauses"


def sound_matters(
    detector: str,
    scored_talkers: int,
    policy: str,
    everyone_fits: bool,
    saves_audio: bool,
    line_kbps: float | None,
) -> bool:
    """Whether anything in a simulated trunk listens to what the talkers say."""
    if line_kbps is not None:  # the size of a packet depends on its sound
        return True
    policy_listens = policy != "fifo" and not everyone_fits
    return detector not in (ORACLE, "always") or bool(scored_talkers) or policy_listens or saves_audio


A_LISTENER = Need(sound_matters, "the detector does not listen to the audio, and no talker is scored")
# A simulated trunk, a simulated call and a sweep's call each have their own way to make the far end talk.
_FAR_END_TALKS = [
    Need(lambda duplex: duplex, "the far end says nothing without `duplex`"),
    Need(lambda far_audio: far_audio is not None, "the far end says nothing without `far_audio`"),
    Need(lambda far_speech: far_speech, "the far end says nothing without `far_speech`"),
]


# These groups are plain dataclasses, so that type checkers accept their fields by position.
@dataclass(frozen=True)
class DetectorOptions(Options):
    """The voice activity detector, and the margins that are sent around the speech that it finds."""

    section = "Detector and coder"

    detector: NameOrPlugin = option(
        "stepsize",
        f"The voice activity detector: {', '.join(DETECTORS)}, or module:Class.",
        metavar="NAME",
        examples=DETECTORS,
    )
    detector_settings: Mapping[str, object] = option(
        {},
        "Change one of the detector's own settings.",
        flag="set",
        metavar="KEY=VALUE",
        parse=parse_detector_settings,
    )
    lookahead_ms: float | None = option(
        None,
        "Also send this much from before each talkspurt. It adds as much delay.",
        range=(0, MAX_LOOKAHEAD_MS),
        if_omitted="the detector's own",
        needs=[
            Need(lambda detector, only_detecting: detector != "always", f"nothing is sent, and {_NO_PAUSES}")
        ],
    )
    hangover_ms: float | None = option(
        None,
        "Go on sending for this long after each talkspurt.",
        range=(0, MAX_HANGOVER_MS),
        if_omitted="the detector's own",
        needs=[Need(lambda detector: detector != "always", _NO_PAUSES)],
    )


@dataclass(frozen=True)
class BandOptions(Options):
    """The choice of sub-band ADPCM coder for one call."""

    section = DetectorOptions.section

    bands: int = option(2, "The ADPCM coder's sub-bands. Both ends need the same.", choices=(2, 5))


@dataclass(frozen=True)
class MultiplexOptions(Options):
    """What speech gives up for data and for error correction."""

    section = "Data and error correction"

    data_floor_kbps: float = option(
        0,
        "The rate that waiting data gets even during speech: 0, 6 or 12 from each talker, by bit stealing. "
        "On a trunk in format 3 it is any rate, for the whole line.",
        needs=[
            Need(lambda has_data: has_data, "there is no data to steal bits for"),
            Need(lambda floor_is_met: not floor_is_met, "data gets more than that even when everyone talks"),
        ],
    )
    fec: bool = option(
        False, "Forward error correction of speech and data, with as much parity as the line needs."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        floor, line_kbps = self.data_floor_kbps, vars(self).get("line_kbps")
        if line_kbps is not None:
            require_range(setting("data_floor_kbps"), floor, 0, line_kbps)
        elif floor in _STOLEN_KBPS:
            vars(self)["data_floor_kbps"] = int(floor)
        else:
            shown = f"{floor:g}" if isinstance(floor, float) else repr(floor)
            raise VadmuxError(f"{setting('data_floor_kbps')} must be 0, 6 or 12, not {shown}")


# A dataclass takes the fields of its last base first.
@dataclass(frozen=True)
class VoiceOptions(MultiplexOptions, BandOptions, DetectorOptions):
    """The options of `VoiceSettings`."""


@option_group
class EchoCancelOptions(Options):
    """The echo canceller."""

    section = "Echo"

    echo_cancel: bool = option(
        False,
        "Cancel the echo of what each channel plays.",
        needs=[
            *_FAR_END_TALKS,
            Need(
                lambda echo_loss_db, echo_delay_ms: echo_loss_db is None or echo_delay_ms <= LONGEST_ECHO_MS,
                f"the echo is later than the {LONGEST_ECHO_MS} ms that the canceller searches",
            ),
        ],
    )


@option_group
class EchoOptions(EchoCancelOptions):
    """A simulated echo path, which is the same at both ends, and its canceller."""

    section = EchoCancelOptions.section

    echo_loss_db: float | None = option(
        None,
        "Add echo: what each end plays comes back this much fainter.",
        range=(0, 100),
        if_omitted="no echo",
        needs=[*_FAR_END_TALKS, A_LISTENER],
    )
    echo_delay_ms: float = option(
        100.0,
        "The delay of that echo.",
        range=(0, 2000),
        needs=[
            *_FAR_END_TALKS,
            Need(lambda echo_loss_db: echo_loss_db is not None, "there is no echo without `echo_loss_db`"),
            Need(
                lambda echo_delay_ms: echo_delay_ms >= SHORTEST_ECHO_MS,
                f"the delay is under {SHORTEST_ECHO_MS} ms, which is the least that is run",
            ),
            A_LISTENER,
        ],
    )
