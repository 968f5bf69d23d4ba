"""What goes into the filter, and what comes out of it."""

from dataclasses import dataclass

from ofdmsim.arrays import Array, ComplexArray, IntArray, RealArray


@dataclass(frozen=True)
class Belief:
    """An axis marked ? has length 1 when the antennas share it."""

    mean: ComplexArray  # (trial, rx, coefficient)
    slope: ComplexArray  # (trial, rx, coefficient, offset)
    covariance: ComplexArray  # (trial, rx?, coefficient, coefficient)
    precision: ComplexArray  # its inverse; only the upper triangle is kept up
    cfo: RealArray  # (trial, rx?, offset)
    cfo_covariance: RealArray  # (trial, rx?, offset, offset)

    def __getitem__(self, trials: Array | slice) -> "Belief":
        return Belief(*(part[trials] for part in vars(self).values()))

    def __setitem__(self, trials: Array | slice, other: "Belief") -> None:
        for name, part in vars(self).items():
            part[trials] = getattr(other, name)


@dataclass(frozen=True)
class WeightedMeasurement:
    """A symbol's score and information. With regressors G from `sent` and the residual e:

    score = G^H (weight e) - pull,    information = G^H diag(precision) G
    """

    received: ComplexArray  # (trial, rx, sample)
    owner: IntArray  # (trial, subcarrier)
    sent: ComplexArray  # (trial, tx, subcarrier)
    precision: RealArray  # (trial, subcarrier)
    weight: RealArray  # (trial, subcarrier)
    pull: ComplexArray | None = None  # (trial, rx, tx, subcarrier): it acts on term 0
    turn_weight: RealArray | None = None  # more weight for the part of e that turns the signal


@dataclass(frozen=True)
class UpdateResult:
    belief: Belief
    residual: RealArray  # (trial, subcarrier): its power, after the update
    freedom: RealArray  # (trial,): how many subcarriers' worth of noise the gains have absorbed
