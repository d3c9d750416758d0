"""Options of the simulated line."""

from dataclasses import dataclass

from vadmux.config.option import Need, Options, option
from vadmux.config.texts import parse_outages


def _has_outage_in_run(outages: tuple[tuple[float, float], ...], run_seconds: float) -> bool:
    return not outages or any(length and start_s < run_seconds for start_s, length in outages)


# This group is a plain dataclass, so that type checkers accept its fields by position.
@dataclass(frozen=True)
class LineOptions(Options):
    """The faults of a simulated line, and of the datagrams that carry it."""

    section = "Faults of the line"

    ber: float = option(0.0, "Bit error rate: the chance that a bit is flipped.", range=(0, 0.5), share=True)
    burst_rate: float = option(
        0.0,
        "Error bursts a second.",
        range=(0, 100),
        needs=[Need(lambda burst_ms: burst_ms, "the bursts have no length")],
    )
    burst_ms: float = option(
        10.0,
        "Mean length of a burst.",
        range=(0, 10_000),
        needs=[Need(lambda burst_rate: burst_rate, "there are no bursts without `burst_rate`")],
    )
    slip_rate: float = option(0.0, "Slips a second. Each inserts or deletes a few bits.", range=(0, 100))
    delay_ms: float = option(0.0, "One-way delay.", range=(0, 5000))
    jitter_ms: float = option(0.0, "The most extra delay, which varies. Order is kept.", range=(0, 1000))
    outages: tuple[tuple[float, float], ...] = option(
        (),
        "Cut the line at START seconds, for SECONDS.",
        flag="outage",
        metavar="START:SECONDS",
        parse=parse_outages,
        needs=[Need(_has_outage_in_run, "none falls within the run")],
    )
    seed: int = option(0, "Seed of everything random.", section=Options.section)
    loss: float = option(0.0, "The chance that a whole datagram is lost.", range=(0, 0.5), share=True)
    reorder_ms: float = option(
        0.0, "The most that a datagram is held back, while later ones overtake it.", range=(0, 200)
    )
