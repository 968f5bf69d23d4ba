"""The options with which `show` and `export` ask for an answer in place of the grid."""

import math
from typing import TYPE_CHECKING, Annotated

import typer

from ofdmsim.errors import InputError

if TYPE_CHECKING:
    from ofdmsim.answers.sheet import Sheet
    from ofdmsim.storage.averages import Averages

At = Annotated[
    str | None,
    typer.Option(metavar="METRIC=VALUE", help="Give the SNR at which each curve has a value."),
]
Against = Annotated[
    str | None,
    typer.Option(metavar="LABEL", help="Add the SNR saved over this receiver, or over KEY=VALUE."),
]
BestOf = Annotated[
    list[str] | None,
    typer.Option(metavar="KEY", help="Take each receiver's best value of it; may be repeated."),
]
MaxBler = Annotated[
    float | None,
    typer.Option(metavar="BLER", help="With --best-of: choose only settings with at most this."),
]


def answer(
    results: "Averages",
    at: str | None,
    against: str | None,
    best_of: list[str],
    metric: str | None,
    max_bler: float | None,
) -> "Sheet":
    """Crossings if there is a target, here or in `find`; otherwise the best means of a metric."""
    from ofdmsim.answers.crossings import crossings
    from ofdmsim.answers.means import means
    from ofdmsim.plotting.panels import main_metrics

    keys = [results._manifest.axis_of(key.strip()) for given in best_of for key in given.split(",")]
    if max_bler is not None and not keys:
        raise InputError("--max-bler limits the choice of --best-of; add that, or remove this")
    if at is not None:
        target = _read_target(at)
        try:
            sheet = crossings(results, target)
        except InputError as error:
            raise InputError(f"--at {at}: {error}") from None
    elif results._manifest.find and not metric:
        sheet = crossings(results)
    elif against is not None:
        raise InputError(f"--against {against}: needs a target, such as --at bler=0.1")
    elif not results.metrics:
        raise InputError(f"{results.name} has no metric to compare yet; run or merge its trials")
    else:
        sheet = means(results, metric or main_metrics(results)[0])
    sheet = sheet.best_of(keys, max_bler) if keys else sheet
    return sheet if against is None else sheet.against(against)


def _read_target(request: str) -> tuple[str, float]:
    name, _, text = (part.strip() for part in request.partition("="))
    try:
        level = float(text)
    except ValueError:
        level = math.nan
    if not 0 < level < math.inf:
        raise InputError(f"--at {request}: expected METRIC=VALUE above 0, such as bler=0.1")
    return name, level
