import pytest

from ofdmsim.campaign import batches


@pytest.fixture
def computed(monkeypatch):
    """Counts every (receiver, trial) that is simulated."""
    done, simulate = [], batches.simulate_batch

    def counting(point, trials, names, shared):
        done.extend((name, trial) for name in names for trial in trials)
        return simulate(point, trials, names, shared)

    monkeypatch.setattr(batches, "simulate_batch", counting)
    return done
