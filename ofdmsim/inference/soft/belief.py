"""The state of the `soft_ekf` filter, its measurements, and the result of an update."""

from dataclasses import dataclass

from ofdmsim.arrays import Array, ComplexArray, IntArray, RealArray


@dataclass(frozen=True)
class Belief:
    """Gaussian offsets, and coefficients that are Gaussian given them (see `filter`).

    An axis marked ? has length 1 when the antennas share it.
    """

    mean: ComplexArray  # (trial, rx, coefficient)
    jacobian: ComplexArray  # (trial, rx, coefficient, offset): d mean / d cfo
    covariance: ComplexArray  # (trial, rx?, coefficient, coefficient)
    precision: ComplexArray  # its inverse; only the upper triangle is valid
    cfo: RealArray  # (trial, rx?, offset)
    cfo_covariance: RealArray  # (trial, rx?, offset, offset)

    def __getitem__(self, trials: Array | slice) -> "Belief":
        return Belief(*(part[trials] for part in vars(self).values()))

    def __setitem__(self, trials: Array | slice, other: "Belief") -> None:
        for name, part in vars(self).items():
            part[trials] = getattr(other, name)


@dataclass(frozen=True)
class WeightedMeasurement:
    """A symbol's gradient and Fisher information, for regressors G from `sent` and residual e.

    gradient = G^H (weight e) - correction,    information = G^H diag(precision) G
    """

    received: ComplexArray  # (trial, rx, sample)
    owner: IntArray  # (trial, subcarrier)
    sent: ComplexArray  # (trial, tx, subcarrier)
    precision: RealArray  # (trial, subcarrier)
    weight: RealArray  # (trial, subcarrier)
    correction: ComplexArray | None = None  # (trial, rx, tx, subcarrier): H Cov(x), on term 0
    phase_weight: RealArray | None = None  # more weight for the phase error in e


@dataclass(frozen=True)
class UpdateResult:
    belief: Belief
    residual: RealArray  # (trial, subcarrier): its power, after the update
    freedom: RealArray  # (trial,): the degrees of freedom that the fit has taken
