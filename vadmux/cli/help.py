"""Help in plain text, with the options in sections."""

from typing import Any

from typer.core import TyperCommand

_SHORT_LIST = 12


class SectionedCommand(TyperCommand):
    """A command whose help has headings. Typer gives them only with Rich, which is slow to load."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        parameters = self.get_params(ctx)
        sections: dict[str, list[tuple[str, str]]] = {"Arguments": [], "Options": []}
        for parameter in parameters:
            if record := parameter.get_help_record(ctx):
                panel = getattr(parameter, "rich_help_panel", None) if len(parameters) > _SHORT_LIST else None
                title = "Arguments" if parameter.param_type_name == "argument" else panel or "Options"
                sections.setdefault(title, []).append(record)
        sections["Options"] = sections.pop("Options")
        for title, records in sections.items():
            if records:
                with formatter.section(title):
                    formatter.write_dl(records)
