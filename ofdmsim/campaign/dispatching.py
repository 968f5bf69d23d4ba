"""Send batches to the workers, and isolate a receiver that crashes them.

A worker that dies also loses batches that did not cause its death. So a lost batch is sent again,
split into one batch for each receiver. If one of those is lost too, it becomes a suspect, and runs
while nothing else does. Only if its worker dies even then is the receiver given up.
"""

from collections import deque
from collections.abc import Iterable, Iterator

from ofdmsim.campaign.batches import Batch, Outcome, Unfinished
from ofdmsim.campaign.failures import Failure
from ofdmsim.campaign.workers import Workers

_ALONE_AFTER = 2  # losses


class Dispatcher:
    def __init__(self, workers: Workers) -> None:
        self.failures: list[Failure] = []
        self._workers = workers
        self._failed_keys: set[str] = set()
        self._deadly: set[str] = set()

    def wants(self, name: str, key: str) -> bool:
        """A receiver that raises is dropped at that point; one that kills a worker, everywhere."""
        return key not in self._failed_keys and name not in self._deadly

    def run(self, batches: Iterable[Batch]) -> Iterator[tuple[Batch, Outcome]]:
        """Yield the outcomes as they come."""
        fresh = ((batch, 0) for batch in batches)
        again: deque[tuple[Batch, int]] = deque()  # each with the times that it was lost
        suspects: deque[Batch] = deque()
        running: dict[object, tuple[Batch, int]] = {}

        def submit(batch: Batch, losses: int) -> None:
            if names := [name for name, key in batch.keys.items() if self.wants(name, key)]:
                batch = batch.only(*names)
                running[self._workers.submit(batch)] = (batch, losses)

        while True:
            while suspects and not running:
                submit(suspects.popleft(), _ALONE_AFTER)
            one_alone = any(losses == _ALONE_AFTER for _, losses in running.values())
            while not (suspects or one_alone) and len(running) < self._workers.window():
                if not (following := again.popleft() if again else next(fresh, None)):
                    break
                submit(*following)
            if not running:
                return
            for ticket, outcome in self._workers.collect():
                batch, losses = running.pop(ticket)
                if isinstance(outcome, Outcome):
                    self.failures += outcome.failures
                    self._failed_keys |= {batch.keys[f.receiver] for f in outcome.failures}
                    yield batch, outcome
                elif outcome is Unfinished.RETURNED and losses < _ALONE_AFTER:
                    (again.appendleft if losses else again.append)((batch, losses))
                elif losses == 0:
                    again.extendleft((batch.only(name), 1) for name in batch.keys)
                elif outcome is Unfinished.RETURNED or losses < _ALONE_AFTER:
                    suspects.append(batch)
                else:
                    (name,) = batch.keys
                    self.failures.append(Failure.of_death(name, batch.point, batch.trials))
                    self._deadly.add(name)
                    again.extend((suspect, 1) for suspect in suspects)
                    suspects.clear()
