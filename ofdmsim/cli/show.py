"""`ofdmsim show`"""

from ofdmsim.cli.arguments import ResultFile
from ofdmsim.cli.tables import print_results


def show(result: ResultFile) -> None:
    """Print a result as a table, with 95% intervals."""
    from ofdmsim.storage.result_file import load_results

    print_results(load_results(result))
