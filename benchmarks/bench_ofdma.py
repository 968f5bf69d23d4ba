"""The uplink filters on the paper's first example, against its dense likelihood."""

from collections.abc import Iterator

import numpy as np

from benchmarks.measuring import Row, cpu_seconds, peak_megabytes, throughput
from ofdmsim.numerics.linear_algebra import real_vector
from tests.methods.dense import ofdma as dense
from tests.setups import frames, point

PARTICLES, FIRST_GRID, GRID = 12, 21, 11


def particle_filter(particles: int) -> dict:
    options = {"particles": particles, "first_grid_points": FIRST_GRID, "grid_points": GRID}
    return {"receivers": {"it": {"estimator": "sk_apf", **options}}}


def dense_throughput() -> float:
    """Symbols per second if the Gaussian of each particle and grid point were all of the work.

    One user at one antenna is timed; all twenty such pairs cost the same. The other users' part
    of the covariance is formed once and left out of the time, as are updates and the channel.
    """
    setup = point(dense.EXAMPLE_1, particle_filter(PARTICLES))
    model, (observation, truth) = setup.model, frames(setup, 1)
    users, samples = model.waveform.users, model.waveform.subcarriers
    symbols = observation.symbols[0, 1].reshape(users, -1, samples)
    data = [dense.data_matrix(own, model.profile.delays) for own in symbols]
    taps = real_vector(truth.gains.coefficients[0, 1, 0].reshape(users, -1))
    means = np.column_stack([taps, truth.cfo[0, 1, 0, :: model.waveform.user_tx]])
    covariance = 1e-4 * np.eye(means.shape[1])
    noise = model.noise_variance / 2 * np.eye(2 * samples)
    others, spread = dense.nuisance(0, data, means, [covariance] * users, noise)
    residual = dense.stack(observation.received[0, 1, 0]) - others

    def one_link() -> None:
        for offset in np.tile(means[0, -1] + np.linspace(-0.016, 0.016, GRID), PARTICLES):
            dense.log_likelihood(residual, data[0], offset, taps[0], covariance[:-1, :-1], spread)

    return 1 / (users * model.rx * cpu_seconds(one_link))


def measure() -> Iterator[Row]:
    slow = dense_throughput()
    yield Row("dense likelihood per particle and grid point", slow, "symbols/s")
    speed, _ = throughput(dense.EXAMPLE_1, particle_filter(PARTICLES))
    yield Row(f"sk_apf, {PARTICLES} particles", speed, "symbols/s")
    yield Row("sk_apf / dense", speed / slow, at_least=50)
    frame = {"symbols": 10, "training_symbols": 10}
    short = dense.EXAMPLE_1 | {"frame": frame, "antennas": {"tx": 4, "rx": 1}}
    few, some, many = (throughput(short, particle_filter(count))[0] for count in (12, 120, 1200))
    yield Row("sk_apf, cost at 120 particles / at 12", few / some, at_most=10)
    yield Row("sk_apf, cost at 1200 particles / at 120", some / many, at_most=10)
    joint, _ = throughput(dense.EXAMPLE_1, {"receivers": {"it": {"estimator": "joint_ekf"}}})
    yield Row("joint_ekf / sk_apf", joint / speed)
    joint, schmidt = (
        throughput(
            dense.EXAMPLE_1, {"receivers": {"it": {"estimator": name, "as_published": True}}}
        )[0]
        for name in ("joint_ekf", "schmidt_ekf")
    )
    yield Row("as published: joint_ekf / schmidt_ekf", joint / schmidt)
    memory = peak_megabytes(dense.EXAMPLE_1, particle_filter(PARTICLES) | {"trials": 16})
    yield Row("sk_apf, memory on Example 1", memory, "MB", at_most=500)
    largest = {"antennas": {"tx": 4, "rx": 4}, "users.count": 4, "frame.symbols": 2, "trials": 16}
    receivers = {name: {"estimator": name} for name in ("sk_apf", "joint_ekf")}
    memory = peak_megabytes(dense.EXAMPLE_3, largest | {"receivers": receivers})
    yield Row("sk_apf and joint_ekf, memory on Example 4", memory, "MB", at_most=500)
