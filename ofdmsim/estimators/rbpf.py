"""Rao-Blackwellised particle filters over the set of live paths (docs/methods/random_set.md)."""

from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from ofdmsim.arrays import COMPLEX_BYTES, ComplexArray, RealArray
from ofdmsim.channel.model import Model
from ofdmsim.detectors.interface import Detector
from ofdmsim.detectors.usage import Idle, Usage
from ofdmsim.errors import SettingError
from ofdmsim.estimators.kalman import update_seconds
from ofdmsim.estimators.published import FromPaper
from ofdmsim.inference import taps
from ofdmsim.inference.pilots import require_trackable, taps_are_orthogonal
from ofdmsim.inference.random_set import joint, separate
from ofdmsim.inference.random_set.cloud import Cloud, Readout, mean_response, read_out
from ofdmsim.inference.random_set.guided import BINS_PER_SAMPLE, GuidedFilter, later_rounds
from ofdmsim.records import Estimate, Observation

MAX_ENUMERATION_SECONDS = 2.0  # for one filter and symbol
MAX_BYTES = 2e9  # for one trial

_JOINT_PROPOSALS = {
    "guided": (joint.propose_guided, joint.propose_guided),
    "optimal": (joint.propose_optimal, joint.propose_optimal),
    "one_change": (joint.propose_guided, joint.propose_one_change),
    "bootstrap": (joint.propose_bootstrap, joint.propose_bootstrap),
}


class Rbpf(FromPaper):
    """Particle filter over which paths are live, for `birth_death`; uses the pilots, and no CFO."""

    ignores_cfo: ClassVar[bool] = True

    estimated_parts: ClassVar[tuple[str, ...]] = ("gains", "live")
    feeds_back_decisions: ClassVar[bool] = False
    reads_comb: ClassVar[bool] = True
    particles: int = Field(100, ge=1, le=1_000_000)
    """For each user at each receive antenna."""
    proposal: Literal["guided", "optimal", "one_change", "bootstrap"] = "guided"
    """`guided` follows the residual, and is `optimal` if pilots are orthogonal and delays whole."""
    readout: Readout | None = None
    """`gmap3` if absent; drifting delays take only `mean`, the posterior mean."""

    def check(self, model: Model) -> None:
        taps.require_birth_death("rbpf", model)
        require_trackable("rbpf", model)
        taps.require_pilots_from_the_start("rbpf", model)
        if model.delays_drift:
            if self._proposal(model) not in ("guided", "bootstrap"):
                raise SettingError(
                    f"'{self.proposal}' enumerates sets of paths, which drifting delays make "
                    "infinite; use 'guided' or 'bootstrap'",
                    "proposal",
                )
            if model.profile.delays.min() == model.profile.delays.max():
                raise SettingError("drifting delays need a profile with two or more delays")
            if self.readout not in (None, "mean"):
                raise SettingError(
                    "drifting paths have no labels to pool by; use 'mean'", "readout"
                )
        moves, size = self._moves(model), _taps(model)
        if moves > 1 and moves > MAX_ENUMERATION_SECONDS / (self.particles * update_seconds(size)):
            sets = f"2^{size}" if self._proposal(model) == "optimal" else moves
            raise SettingError(
                f"'{self._proposal(model)}' would enumerate {sets} sets of {size} taps for each of "
                f"{self.particles} particles, too slow for a run; use proposal 'guided', or "
                "orthogonal pilots with whole-sample delays, or fewer particles",
                "proposal",
            )
        if (needed := self.bytes_per_trial(model)) > MAX_BYTES:
            raise SettingError(
                f"{self.particles} particles of {size} taps need {needed / 1e9:.3g} GB of memory "
                "for one trial; use fewer, or estimator 'kalman'",
                "particles",
            )

    def idle_options(self, usage: Usage) -> Idle:
        """`as_published` is honoured also where the default already is the paper's filter."""
        if usage.fixed_delays and self._is_separate(usage.model) and self.proposal != "one_change":
            reason = "with orthogonal pilots the default proposal is the paper's optimal one"
            yield ("proposal",), reason

    def seconds_per_symbol(self, model: Model, detection: float) -> float:
        size = _taps(model)
        if self._is_separate(model):
            each = 1.2e-7 * size
        elif self._is_linearised(model):
            each = (1 + later_rounds(model)) * update_seconds(3 * size)
        else:
            each = (2 + self._moves(model) / 8) * update_seconds(size)  # most particles are copies
        return 5e-5 + model.rx * model.waveform.users * self.particles * each + detection

    def bytes_per_trial(self, model: Model) -> int:
        waveform, size = model.waveform, _taps(model)
        known = waveform.user_subcarriers  # at most
        if self._is_separate(model):
            each = 12 * size
        elif self._is_linearised(model):
            probes = size + waveform.user_tx * BINS_PER_SAMPLE * int(model.profile.delays.max() + 1)
            each = 3 * size * ((size + 4) * (6 * size + known) + 2 * probes)
        else:
            each = size * (10 * size + 3 * known * model.delays_drift) + 3 * self._moves(model)
        shared = 3 * size * known
        if model.delays_drift:
            shared += 2 * waveform.user_tx * waveform.subcarriers * waveform.symbols
        return COMPLEX_BYTES * model.rx * waveform.users * (self.particles * each + shared)

    def estimate(self, observation: Observation, detector: Detector | None) -> Estimate:
        model, waveform = observation.model, observation.model.waveform
        if model.delays_drift:
            singles = [
                self._responses(observation[t : t + 1]) for t in range(len(observation.owner))
            ]
            responses, errors = (list(np.hstack(part)) for part in zip(*singles, strict=True))
            return taps.tap_estimate(model, responses, errors, None, are_paths=False)
        pilots = len(waveform.pilot_positions) or waveform.pilot_counts.max()
        noise = model.noise_variance / pilots
        gains, variances, live = [], [], []
        for cloud in self.clouds(observation):
            gain, live_now = read_out(cloud, self.readout or "gmap3", noise)
            gains.append(gain)
            variances.append(cloud.error_variance(gain))
            live.append(live_now)
        estimate = taps.tap_estimate(model, gains, variances, model.signatures, are_paths=True)
        return replace(estimate, live=taps.by_link(live, model))

    def clouds(self, observation: Observation) -> Iterator[Cloud]:
        """The weighted particles after each symbol."""
        model = _as_observed(observation)
        self.check(model)  # a trial's believed delays may have spoilt the pilots' orthogonality
        if self._is_linearised(model):
            return GuidedFilter(observation, self.particles).run()
        if model.delays_drift:
            return joint.filter_drawn_delays(observation, self.particles)
        if not self._is_separate(model):
            return joint.filter_joint(
                observation, self.particles, *_JOINT_PROPOSALS[self._proposal(model)]
            )
        limited = self.proposal == "one_change"
        proposal = separate.propose_one_change if limited else separate.propose_optimal
        return separate.filter_separate(observation, self.particles, proposal)

    def _responses(self, single: Observation) -> tuple[ComplexArray, RealArray]:
        """Of one trial, with the symbol axis first.

        Gauss-Newton steps on hopeless hypotheses amplify rounding errors, which vary with the
        batch. Taking trials one by one, from samples of single precision, keeps them out.
        """
        single = replace(single, received=single.received.astype(np.complex64).astype(complex))
        read = [mean_response(cloud, single.model) for cloud in self.clouds(single)]
        responses, errors = zip(*read, strict=True)
        return np.stack(responses), np.stack(errors)

    def _proposal(self, model: Model) -> str:
        if self.as_published and self.proposal == "guided":
            return "bootstrap" if model.delays_drift else "optimal"
        return self.proposal

    def _is_linearised(self, model: Model) -> bool:
        return model.delays_drift and self._proposal(model) == "guided"

    def _is_separate(self, model: Model) -> bool:
        fixed = self.proposal != "bootstrap" and not model.delays_drift
        return fixed and taps_are_orthogonal(model)

    def _moves(self, model: Model) -> int:
        """How many next sets each particle weighs with a full Kalman filter."""
        if self._is_separate(model):
            return 1
        return {"optimal": 1 << _taps(model), "one_change": _taps(model) + 1}.get(
            self._proposal(model), 1
        )


def _as_observed(observation: Observation) -> Model:
    """With `data_aided`, every symbol is training."""
    model, waveform = observation.model, observation.model.waveform
    if waveform.data_subcarriers and not observation.data.any():
        return model.all_training()
    return model


def _taps(model: Model) -> int:
    return model.waveform.user_tx * model.profile.paths


ESTIMATOR = Rbpf
