"""The receivers that cannot serve a spread waveform, or an embedded pilot."""

from ofdmsim.channel.model import Model
from ofdmsim.detectors.interface import Detector
from ofdmsim.errors import SettingError
from ofdmsim.estimators.interface import Estimator
from ofdmsim.receivers.assume import Assume


def check_detector(name: str, detector: Detector, model: Model) -> None:
    if model.waveform.spreading and not detector.handles_spreading:
        remedy = "use lmmse, block_lmmse or soft_ic"
        if ":" in name:
            remedy = "call snapshot.despread in it, and set handles_spreading = True"
        raise SettingError(
            f"'{name}' takes each resource element for a QAM symbol, but here the symbols are "
            f"spread; {remedy}",
            "detector",
        )


def check_estimator(name: str, estimator: Estimator, detects: bool, model: Model) -> None:
    """For a built-in estimator that is not data-aided."""
    if model.waveform.embedded_pilot and estimator.reads_grid_pilots:
        raise SettingError(
            f"'{name}' needs pilots on the grid, and frame.embedded_pilot leaves none; use "
            "estimator 'threshold'",
            "estimator",
        )
    if model.waveform.spreading and detects and estimator.feeds_back_decisions:
        raise SettingError(
            f"'{name}' learns from QAM decisions on the resource elements, but here the symbols "
            "are spread; use turbo, lmmse or ls, or set data_aided",
            "estimator",
        )


def check_beliefs(assume: Assume, model: Model) -> None:
    if model.waveform.embedded_pilot and assume.estimates_delays(model):
        raise SettingError(
            "delays are estimated from pilots on the grid, and frame.embedded_pilot leaves none",
            "assume",
        )
