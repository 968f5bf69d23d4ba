"""The example scenarios that ship with the package."""

from pathlib import Path


def examples_folder() -> Path:
    """Inside an installed package, or beside the package in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "configs" if (package / "configs").is_dir() else package.parent / "configs"


def summary(path: Path) -> str:
    """An example's first line, which is a comment."""
    return path.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")
