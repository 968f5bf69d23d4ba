"""`ofdmsim conformance`"""

import sys
from pathlib import Path
from typing import Annotated

import typer

from ofdmsim.cli.arguments import Changes, Force, Jobs, read_changes
from ofdmsim.cli.tables import fits, print_table
from ofdmsim.errors import InputError

_RECEIVERS = ["turbo", "lmmse+ml"]


def conformance(
    receivers: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="RECEIVER",
            help="ESTIMATOR or ESTIMATOR+DETECTOR, each a name or module:Class. "
            f"Default: {' '.join(_RECEIVERS)}.",
        ),
    ] = None,
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The folder for results, tables and picture.")
    ] = Path("results/conformance"),
    everything: Annotated[
        bool, typer.Option("--all", help="Also wide allocations and mapping B: all 284 rows.")
    ] = False,
    rows: Annotated[
        list[str] | None,
        typer.Option(metavar="WORDS", help="Only rows with all these words, as in tunnel,16qam."),
    ] = None,
    doppler_factor: Annotated[
        float, typer.Option(min=0, help="Multiply every Doppler shift, and a train's speed.")
    ] = 1.0,
    trials: Annotated[
        int | None, typer.Option(min=2, help="The most at one SNR. Default: 16 to 96, by row.")
    ] = None,
    changes: Changes = None,
    jobs: Jobs = None,
    force: Force = False,
) -> None:
    """Find receivers' margins on 3GPP's PUSCH requirements.

    A second run resumes the first.
    """
    from tqdm import tqdm

    from ofdmsim.conformance import report, testing
    from ofdmsim.conformance.requirements import choose
    from ofdmsim.storage.kinds import MARGINS, MARGINS_PICTURE
    from ofdmsim.storage.outputs import require_replaceable

    if output.exists() and not output.is_dir():
        raise InputError(f"{output}: is a file; the output is a folder")
    cases = testing.prepare(
        choose(rows or [], everything),
        receivers or _RECEIVERS,
        output,
        changes=read_changes(changes),
        doppler_factor=doppler_factor,
        most_trials=trials,
        force=force,
    )
    stem = "margins" if doppler_factor == 1 else f"margins_x{doppler_factor:g}"
    inputs = {path for case in cases for path in case.inputs}
    for ending, kind in ((".md", MARGINS), (".csv", MARGINS), (".png", MARGINS_PICTURE)):
        require_replaceable(output / (stem + ending), kind, force, inputs)
    try:
        done = tqdm(testing.examine(cases, jobs), "conformance", len(cases), unit="case")
        found = {(outcome.requirement, outcome.receiver): outcome for outcome in done}
    except KeyboardInterrupt:
        print(f"Interrupted. Finished work is in {output}; run again to go on.", file=sys.stderr)
        raise typer.Exit(130) from None
    outcomes = [found[case.requirement, case.receiver] for case in cases]

    from ofdmsim.conformance.picture import draw_margins
    from ofdmsim.plotting.drawing import save_figure

    report.write_markdown(outcomes, output / f"{stem}.md")
    report.write_csv(outcomes, output / f"{stem}.csv")
    save_figure(draw_margins(outcomes), output / f"{stem}.png", MARGINS_PICTURE)
    limits = fits(*report.margin_table(outcomes))
    print_table(*report.margin_table(outcomes, limits))
    print(f"Margins are in dB{', with 95% limits' if limits else '; the files have their limits'}.")
    print(*report.summaries(outcomes), sep="\n")
    print(f"Wrote {output / stem}.md, .csv and .png", file=sys.stderr)
