"""Listing the frames of a capture. It stands apart because it loads the codes of error correction."""

from vadmux.arguments import checked
from vadmux.config.commands import InspectCommand
from vadmux.lab.link.inspection import Inspection, inspect_capture


@checked()
def inspect(
    line: bytes, start_s: float = InspectCommand.start_s, seconds: float = InspectCommand.seconds
) -> Inspection:
    """List the frames of a stretch of line bits, and find where sync was lost and found in all of them."""
    return inspect_capture(bytes(line), start_s, seconds)
