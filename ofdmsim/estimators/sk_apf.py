"""The Schmidt-Kalman approximate Rao-Blackwellised particle filter (docs/methods/ofdma.md)."""

from typing import ClassVar

from pydantic import Field

from ofdmsim.channel.model import Model
from ofdmsim.detectors.interface import Detector
from ofdmsim.detectors.usage import NO_CFO, Idle, Usage
from ofdmsim.estimators.joint_ekf import filter_bytes, update_seconds
from ofdmsim.estimators.published import FromPaper
from ofdmsim.inference.uplink.model import DEFAULT_CFO_RANGE, UplinkModel, dimensions
from ofdmsim.inference.uplink.particles import ParticleBank
from ofdmsim.inference.uplink.tracking import require_identifiable, state_size, track
from ofdmsim.records import Estimate, Observation

# The paper's value. Particles that cannot move would keep the first symbol's error for ever.
LEAST_DRIFT_VARIANCE = 1e-5


class SkApf(FromPaper):
    """Particles for each user's offset, Kalman filters for its taps, the others as nuisance."""

    default_detector: ClassVar[str] = "qrd_m"
    one_gain_per_symbol: ClassVar[bool] = True

    particles: int = Field(40, ge=1, le=10_000)
    """For each user at each receive antenna."""
    first_grid_points: int = Field(101, ge=2, le=2001)
    """Candidate offsets in the first symbol, across the whole range."""
    grid_points: int = Field(11, ge=3, le=201)
    """Candidate offsets of a particle in later symbols, within 5 deviations of the drift."""
    cfo_range: float | None = Field(None, gt=0, le=100)
    """The first grid covers plus or minus this: cfo.max, or else 0.5."""
    drift_variance: float | None = Field(None, ge=1e-12, le=1)
    """Of a particle's step from symbol to symbol: cfo.drift.variance, but at least 1e-5."""

    def check(self, model: Model) -> None:
        require_identifiable("sk_apf", model)

    def cfo_reach(self, model: Model) -> float:
        return self.cfo_range or model.oscillator.max or DEFAULT_CFO_RANGE

    def idle_options(self, usage: Usage) -> Idle:
        if not usage.has_cfo:
            grids = ("first_grid_points", "grid_points", "cfo_range")
            yield ("particles", "drift_variance", *grids), NO_CFO

    def seconds_per_symbol(self, model: Model, detection: float) -> float:
        sources, taps = dimensions(model)
        size, waveform = state_size(model), model.waveform
        candidates = 1.5 * self.grid_points + self.first_grid_points / waveform.symbols
        flops = taps * size * (4 * waveform.subcarriers + 4 * size) + 16 * taps**2 * self.particles
        candidate = 1e-10 * flops + 1e-8 * taps * (waveform.subcarriers + 2 * self.particles)
        source = model.rx * (4e-4 + candidates * candidate) + update_seconds(model) / 2
        return sources * source + detection

    def bytes_per_trial(self, model: Model) -> int:
        return filter_bytes(model) + 48 * model.rx * self.particles * state_size(model)

    def estimate(self, observation: Observation, detector: Detector | None) -> Estimate:
        model = observation.model
        drift = self.drift_variance or max(model.oscillator.drift_variance, LEAST_DRIFT_VARIANCE)
        uplink = UplinkModel(model, self.cfo_range, drift, as_published=bool(self.as_published))
        particles = self.particles if uplink.cfo_range else 1  # without offsets all would be alike
        bank = ParticleBank(
            uplink, particles, self.first_grid_points, self.grid_points, observation.random
        )
        return track(bank, uplink, observation, detector)


ESTIMATOR = SkApf
