"""Arguments that several commands take."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ofdmsim.errors import InputError

if TYPE_CHECKING:
    from ofdmsim.scenario.loading import Scenario

ScenarioFile = Annotated[Path, typer.Argument(metavar="SCENARIO", help="A YAML file.")]
ResultFile = Annotated[Path, typer.Argument(metavar="RESULT", help="An HDF5 result file.")]
Changes = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a dotted key; null removes it."),
]
Jobs = Annotated[int | None, typer.Option("--jobs", "-j", min=1, help="Default: all cores.")]
Force = Annotated[
    bool, typer.Option("--force", help="Replace any file but an input, and discard stored trials.")
]


def open_scenario(path: Path, changes: list[str] | None) -> "Scenario":
    from ofdmsim.scenario.loading import load_scenario

    return load_scenario(path, read_changes(changes))


def open_signal(path: Path, changes: list[str] | None) -> "Scenario":
    """Load a scenario for `generate` or `receive`: without `find`, `best_of` and their plots."""
    from ofdmsim.scenario.loading import load_scenario, open_document

    overrides = read_changes(changes)
    data = open_document(path, overrides)[2].data
    trials = data.get("trials")
    if data.get("find") or (isinstance(trials, dict) and trials.get("best_of")):
        overrides |= dict.fromkeys(("find", "plots"))
        overrides |= {"trials.best_of": None} if isinstance(trials, dict) else {}
    return load_scenario(path, overrides)


def read_changes(changes: list[str] | None) -> dict[str, Any]:
    from ofdmsim.scenario.yaml_reader import parse_yaml

    overrides = {}
    for change in changes or ():
        key, equals, value = (part.strip() for part in change.partition("="))
        if not (key and equals and value):
            raise InputError(f"--set {change}: expected KEY=VALUE, such as channel.fdT=0.2")
        overrides[key] = parse_yaml(value, f"--set {key}").data
    return overrides
