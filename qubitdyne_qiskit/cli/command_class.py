"""What every command shares: the layout of its help, and how it reports."""

from __future__ import annotations

from typing import Any

from typer.core import TyperCommand

from .messages import reporting
from .options import SETTINGS


class Command(TyperCommand):
    """The context and the formatter are Click's, whose place differs between Typer's versions."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        """Plain help that still groups the options under their panels."""
        panels: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if row := parameter.get_help_record(ctx):
                default = parameter.param_type_name.capitalize() + "s"
                panel = getattr(parameter, "rich_help_panel", None)
                panels.setdefault(panel if isinstance(panel, str) else default, []).append(row)
        for panel, rows in panels.items():
            with formatter.section(panel):
                formatter.write_dl(rows)

    def invoke(self, ctx: Any) -> object:
        with reporting(self._flags(ctx.params)):
            return super().invoke(ctx)

    def _flags(self, given: dict[str, object]) -> dict[str, str]:
        """The option for each name that a message may use."""
        flags = {}
        for parameter in self.params:
            name, flag = str(parameter.name), parameter.opts[0]
            setting = SETTINGS.get(name)
            # A setting that is no option here is a file's key, or a parameter that is fitted.
            has_own_name = given.get("file") or "fit" in given
            if flag.startswith("--") and not (setting and has_own_name and given[name] is None):
                flags[name] = flag
                flags[flag.removeprefix("--").replace("-", "_")] = flag
                if setting:
                    flags[setting.key] = flag
        return flags
