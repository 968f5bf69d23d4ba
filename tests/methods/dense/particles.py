"""SK-APF with a covariance for each particle, as in the paper's (35). The package shares one."""

import numpy as np
from scipy.special import logsumexp, softmax

from ofdmsim.methods.ofdma.filters import (
    LEAST_DRIFT_VARIANCE,
    OffsetParticles,
    ParticleBank,
    SkApf,
    likelihood,
    source_views,
)
from ofdmsim.methods.ofdma.model import OFFSET, TAPS, UplinkModel, UplinkTracker
from ofdmsim.numerics.filtering import Gaussian


class Bank(ParticleBank):
    def start(self, trials):
        shared = super().start(trials)
        own = np.repeat(shared.covariance[..., None, :, :], self.particles, axis=-3)
        return OffsetParticles(shared.states, shared.log_weights, own)

    def predict(self, state, step=1):
        transition = self.uplink.transition(state.states, step)
        own = transition @ state.covariance @ transition.mT
        own += self.uplink.process_covariance[..., None, :, :]
        return OffsetParticles(self.uplink.advance(state.states, step), state.log_weights, own)

    def belief(self, state):
        weights = softmax(state.log_weights, axis=-1)[..., None]
        mean = (weights * state.states).sum(axis=-2)
        apart = state.states - mean[..., None, :]
        moments = state.covariance + apart[..., None] * apart[..., None, :]
        return Gaussian(mean, (weights[..., None] * moments).sum(axis=-3))

    def update(self, prior, measurement, age):
        """It draws the same uniform numbers as the package, so that the two are paired."""
        state = OffsetParticles(*(np.zeros_like(part) for part in vars(prior).values()))
        shape = (*prior.log_weights.shape[1:3], self.particles + 1)
        uniform = np.array([generator.random(shape) for generator in self.random])
        for place, view in source_views(measurement, self.belief(prior)):
            old, new = prior[place], state[place]
            grid = self.grid(old.states[:, OFFSET], age)
            for i, taps in enumerate(old.states[:, TAPS]):
                if age or not i:  # at first all particles are alike
                    fit = likelihood(
                        view, grid.candidates, taps[None], old.covariance[i, TAPS, TAPS]
                    )
                logs = fit.log[:, 0] + grid.log_prior[i]
                drawn = (np.cumsum(softmax(logs))[:-1] < uniform[place][i]).sum()
                innovation = fit.vector[drawn] - fit.matrix[drawn] @ taps
                new.states[i, TAPS] = taps + fit.covariance[drawn] @ innovation
                new.states[i, OFFSET] = grid.candidates[drawn]
                new.covariance[i, TAPS, TAPS] = fit.covariance[drawn]
                new.log_weights[i] = old.log_weights[i] + logsumexp(logs)
        return state


class OwnCovariances(SkApf):
    def estimate(self, observation, detector):
        uplink = UplinkModel(observation.model, None, LEAST_DRIFT_VARIANCE, as_published=True)
        sizes = self.particles, self.first_grid_points, self.grid_points
        return UplinkTracker(Bank(uplink, *sizes, observation.random), observation, detector).run()
