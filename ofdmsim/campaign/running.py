"""Run a scenario, or what is left of it."""

from contextlib import ExitStack
from pathlib import Path

from tqdm import tqdm

from ofdmsim.campaign.checkpoints import Checkpoints, resume
from ofdmsim.campaign.planning import Batch, Shard, find_needs
from ofdmsim.campaign.workers import workers
from ofdmsim.scenario.loading import Scenario, load_scenario
from ofdmsim.storage.atomic import claiming
from ofdmsim.storage.layout import Layout
from ofdmsim.storage.ledger import Ledger
from ofdmsim.storage.results import Results


def run(
    scenario: Scenario | str | Path,
    output: str | Path | None = None,
    *,
    jobs: int | None = None,
    force: bool = False,
    shard: tuple[int, int] = (0, 1),
    scheduler: str | None = None,
    progress: bool = False,
) -> Results:
    """Simulate a scenario on `jobs` processes (default: all cores), or on a Dask `scheduler`.

    With `output`, work is saved there as it finishes, and what the file already holds is not
    computed again unless `force` discards it. `shard` is (index, count). None of these arguments
    changes a figure.
    """
    scenario = scenario if isinstance(scenario, Scenario) else load_scenario(scenario)
    part, path = Shard(*shard), None if output is None else Path(output)
    layout = Layout.of(scenario, part.count)
    with ExitStack() as stack:
        if path:
            stack.enter_context(claiming(path))
        checkpoints = Checkpoints(resume(path, layout, force) if path else Ledger(), layout, path)
        spread = stack.enter_context(workers(jobs, scheduler))
        bar = None
        with checkpoints.running():
            while needs := find_needs(layout, checkpoints.snapshot(), part):
                total = sum(len(need.trials) for need in needs)
                if bar is None:
                    bar = tqdm(total=total, unit="trial", desc=scenario.name, disable=not progress)
                    stack.enter_context(bar)
                else:
                    bar.total = bar.n + total
                batches = (batch for need in needs for batch in need.batches(scenario, layout))
                for cells in spread(Batch.simulate, batches):
                    checkpoints.add(cells)
                    bar.update(max(map(len, cells.values())))
        return checkpoints.finish()
