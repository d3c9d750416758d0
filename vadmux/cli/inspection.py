"""`inspect`: the frames of a capture, one to a line."""

from collections.abc import Iterator
from itertools import groupby
from typing import TYPE_CHECKING

from vadmux.cli.output import progress, report
from vadmux.config.commands import InspectCommand
from vadmux.config.sources import Given

if TYPE_CHECKING:
    from vadmux.lab.link.frame_rows import Row
    from vadmux.lab.link.inspection import Inspection

_MOST_EVENTS = 20


def inspect(given: Given[InspectCommand]) -> None:
    """List the frames of a capture, and where sync was lost and found.

    Each frame shows its time, sync bits, flag and kind, and then its codes or its part of a packet. The
    coder, the data floor and error correction are recognised.
    """
    from vadmux.lab.link.inspection import MAX_BYTES, inspect_capture
    from vadmux.media.files import input_file

    options = given.options
    with input_file(options.line) as file:
        line = file.read(MAX_BYTES + 1)
    with progress("Inspecting", 1) as advance:
        found = inspect_capture(line, options.start_s, options.seconds, advance)
    text = "" if options.as_json else "\n".join([*_listing(found), "", *_summary(found)])
    report(vars(found), options.as_json, text=text)


def _listing(found: "Inspection") -> Iterator[str]:
    yield " time, s  sync  flag  kind    content"
    events = {event["frame"]: event for event in found.sync_events}
    for row in found.frames:
        if row["sync_event"]:
            yield f"--------  {_event(events[row['frame']])}"
        sync, flag = ("-" if row[key] is None else row[key] for key in ("sync", "flag"))
        content = "; ".join([*_content(row, found), *_slots(row["slots"])])
        yield f"{row['time_s']:8.3f}  {sync:4}  {flag:<4}  {row['kind']:6}  {content}".rstrip()


def _content(row: "Row", found: "Inspection") -> Iterator[str]:
    if block := row.get("fec_block"):
        level = "beyond correction" if block["level"] is None else f"level {block['level']}"
        yield f"FEC block {block['frame']}/5, {level}"
    if row["kind"] == "speech":
        codes = " | ".join(" ".join(f"{code:2}" for code in band) for band in row["codes"])
        stolen = f", {row['stolen_bits']} stolen" if row["stolen_bits"] else ""
        yield f"{'+'.join(map(str, row['code_bits']))} bits{stolen}: {codes}"
    elif row["kind"] == "marker":
        yield f"{row['marker']}, noise at {row['noise_dbov']:g} dBov"
    elif row["kind"] == "lost" and not block:
        if not row["in_sync"]:
            yield "hunting for sync"
        elif row["time_s"] > found.line_seconds - 0.003:
            yield "no sync pattern follows the last frame"
        else:
            yield "concealed: its alignment or its kind is in doubt"


def _slots(slots: "list[Row]") -> Iterator[str]:
    """An FEC block brings several slots at once. Those of one packet are told together."""
    for (content, offset, _), run in groupby(slots, _packet_of):
        first, *others = run
        noun = "slots" if others else "slot"
        if offset is None:
            count = f"{len(others) + 1} " if others else ""
            yield f"{count}idle {noun}" if content == "idle" else f"{count}{noun} of no intact packet"
            continue
        places = f"{first['slot']} to {others[-1]['slot']}" if others else first["slot"]
        last_byte = offset + first["bytes"] - 1
        holds = (
            f"the data ends after {offset:,} bytes"
            if content == "end"
            else f"bytes {offset:,} to {last_byte:,}"
        )
        yield f"{noun} {places} of {first['slots']} in a packet: {holds}"


def _packet_of(slot: "Row") -> tuple[str, int | None, int | None]:
    """The packet that ends the data is sent over and over, so each slot of that one stands alone."""
    return slot["content"], slot.get("offset"), slot["slot"] if slot["content"] == "end" else None


def _event(event: "Row") -> str:
    return "sync lost" if event["event"] == "lost" else f"sync found, at bit offset {event['offset_bits']}"


def _summary(found: "Inspection") -> Iterator[str]:
    counts = ", ".join(f"{count:,} {kind}" for kind, count in found.frame_counts.items())
    fec = ", with FEC" if found.fec else ""
    yield f"The whole capture: {found.line_seconds:g} s in {found.bands} bands{fec}. Frames: {counts}."
    for event in found.sync_events[:_MOST_EVENTS]:
        yield f"{event['time_s']:8.3f}  {_event(event)}"
    if (more := len(found.sync_events) - _MOST_EVENTS) > 0:
        yield f"and {more:,} more changes of sync (see --json)"
    if len(found.frames) < sum(found.frame_counts.values()):
        yield "--start and --seconds choose another stretch to list."
