"""Finds the options that can have no effect in a run, from the needs that they declare."""

from collections.abc import Collection, Mapping

from vadmux.config.option import Options, declared, spell_out
from vadmux.errors import setting

# What a need may ask besides the values of options. Each kind of run supplies those that it knows.
FACTS = {
    "everyone_fits": "the trunk can carry all its talkers at once",
    "floor_is_met": "data gets its floor even while everyone talks",
    "has_calls": "calls come and go",
    "has_data": "there is data to send",
    "has_synthetic_talkers": "a live node plays talkers of its own",
    "modems": "how many of the talkers send voice-band data",
    "only_detecting": "the run finds speech, and sends none",
    "run_seconds": "how long the line runs",
    "saves_audio": "what a talker hears is written to a file",
    "searching": "a limit decides the number of talkers",
}


def without_effect(*groups: Options, **facts: object) -> dict[str, str]:
    """Each option of these groups that can change nothing in this run, whatever its value, and why."""
    known = {name: value for group in groups for name, value in vars(group).items()} | facts
    reasons: dict[str, str] = {}
    for group in groups:
        for name, declaration in declared(type(group)).items():
            for need in declaration.needs:
                if name not in reasons and need.fails(known):
                    reasons[name] = spell_out(need.otherwise)
    return reasons


def no_effect_warning(name: str, reason: str, where: str = "") -> str:
    return f"{setting(name)} has no effect{where and ' '}{where}: {reason}"


def no_effect_warnings(reasons: Mapping[str, str], given: Collection[str]) -> list[str]:
    """A warning for each of these options that the user gave."""
    return [no_effect_warning(name, reason) for name, reason in reasons.items() if name in given]
