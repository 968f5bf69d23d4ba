"""The example scenarios that ship with the package."""

import re
from itertools import takewhile
from pathlib import Path


def examples_folder() -> Path:
    """Inside an installed package, or beside the package in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "configs" if (package / "configs").is_dir() else package.parent / "configs"


def summary(path: Path) -> str:
    """The first sentence of the comment that an example opens with."""
    lines = path.read_text(encoding="utf-8").splitlines()
    comment = " ".join(line.lstrip("# ") for line in takewhile(lambda s: s.startswith("#"), lines))
    return re.split(r"(?<=[.?])(?<!et al\.) (?=[A-Z`])", comment)[0]
