"""The keys of experiment files, beyond those that they share with the commands."""

from vadmux.config.audio import NoiseOptions
from vadmux.config.line import LineOptions
from vadmux.config.option import Option, Options, declared, option, option_group
from vadmux.config.trunk import SearchOptions, TrunkRunOptions
from vadmux.config.voice import EchoOptions, VoiceOptions


@option_group
class CallRunOptions(NoiseOptions):
    """What one call of a sweep carries, and what is measured."""

    section = "The run"

    seconds: float = option(30.0, "Length of the speech.", range=(1, 3600))
    data_bytes: int | None = option(
        None,
        "Send this much data, and run on until it has arrived.",
        range=(0, 100_000_000),
        if_omitted="data is sent for as long as the speech lasts",
    )
    far_speech: bool = option(False, "The far end talks too.")
    score: bool = option(False, "Report the speech quality (PESQ and STOI).")


@option_group
class DetailOptions(Options):
    """The files that a sweep writes for each run of a trunk."""

    section = "Output"

    trace: bool = option(False, "Write a CSV file with a row for each period of 10 ms.")
    clips: bool = option(False, "Write a CSV file with a row for each stretch of speech that was clipped.")
    plot: bool = option(False, "Draw the talkers against the bearers.")


def _keys(*groups: type[Options]) -> dict[str, Option]:
    """The seed is set at the top of the file, and a detector's own settings are written as set.KEY."""
    keys = {name: each for group in groups for name, each in declared(group).items()}
    return {name: each for name, each in keys.items() if name not in ("seed", "detector_settings")}


# What an experiment of each kind may set.
KINDS = {
    "link": _keys(CallRunOptions, VoiceOptions, LineOptions, EchoOptions),
    "trunk": _keys(TrunkRunOptions, SearchOptions, DetailOptions),
}
