"""`ofdmsim init`"""

from pathlib import Path
from typing import Annotated

import typer

from ofdmsim.scenario.examples import examples_folder
from ofdmsim.storage.outputs import replacing

_KINDS = (".yaml", ".npz", ".py")  # scenarios, a channel file, and the script that made it


def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where configs/ goes.")] = Path(),
) -> None:
    """Copy the example scenarios to DIR/configs. Files that are already there are kept."""
    source, target = examples_folder(), folder / "configs"
    found = (path for path in sorted(source.rglob("*")) if path.suffix in _KINDS)
    examples = [path.relative_to(source) for path in found]
    new = [example for example in examples if not (target / example).exists()]
    for example in new:
        with replacing(target / example) as temporary:
            temporary.write_bytes((source / example).read_bytes())
    kept = f", and kept {len(examples) - len(new)} that were there" if new != examples else ""
    print(f"Copied {len(new)} files to {target}{kept}.")
    print(f"Next: ofdmsim run {target / 'ekf_mimo.yaml'}")
