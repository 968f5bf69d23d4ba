"""The option that gives a pilot-based estimator a base station's interference rejection."""

from typing import Literal

from ofdmsim.channel.model import Model
from ofdmsim.errors import SettingError
from ofdmsim.estimators.interface import Estimator
from ofdmsim.inference.residuals import leaves_residuals


class RejectsInterference(Estimator):
    interference: Literal["ignored", "irc"] | None = None
    """`irc` measures the noise's covariance; the default with interferers or unequal antennas."""

    def measures_noise(self) -> bool:
        return self.interference == "irc"

    def check(self, model: Model) -> None:
        if self.measures_noise() and not leaves_residuals(model):
            raise SettingError(
                "the pilots are no more than the channel's unknowns, so they leave no residual to "
                "measure; add pilots, or choose 'ignored'",
                "interference",
            )
