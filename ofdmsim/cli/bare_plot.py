"""`--plot`, with or without a picture's name."""

from typing import Any

from typer.core import TyperCommand

UNNAMED = "*"
# Includes unsupported formats, so that they are refused as pictures and not as stray arguments.
_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps", ".gif", ".tif", ".tiff", ".webp")


class PlottingCommand(TyperCommand):
    """Typer has no option whose value may be left out, so a bare `--plot` is given one."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        filled = [
            f"--plot={UNNAMED}"
            if word == "--plot" and not following.lower().endswith(_PICTURES)
            else word
            for word, following in zip(args, [*args[1:], ""], strict=False)
        ]
        return super().parse_args(ctx, filled)
