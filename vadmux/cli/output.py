"""How commands report: JSON or a table on standard output, progress and warnings on standard error."""

import json
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager


def report(figures: Mapping[str, object], as_json: bool, stdout_taken: bool = False) -> None:
    """Print a command's figures. They go to standard error when its output file is standard output."""
    stream = sys.stderr if stdout_taken else sys.stdout
    if as_json:
        print(json.dumps(figures, allow_nan=False), file=stream)
        return
    width = max(map(len, figures))
    for name, value in figures.items():
        shown = "-" if value is None else f"{value:.4g}" if isinstance(value, float) else value
        print(f"{name.replace('_', ' '):{width}}  {shown}", file=stream)


def warn(message: str) -> None:
    print(f"vadmux: warning: {message}", file=sys.stderr)


@contextmanager
def progress(label: str, total: float | None) -> Iterator[Callable[[float], None]]:
    """Show a bar on a terminal. Yields a function that takes the amount done so far."""
    if not sys.stderr.isatty():
        yield lambda done: None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(escape(label), total=total)
        yield lambda done: bar.update(task, completed=done)
