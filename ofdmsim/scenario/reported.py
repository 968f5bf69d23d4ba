"""The metrics that a receiver can report, as far as that is known before the run."""

from ofdmsim.channel.model import Model
from ofdmsim.metrics.names import BLOCK_METRICS, TRANSMIT_METRICS
from ofdmsim.receivers.cfo_correction import CfoCorrected
from ofdmsim.receivers.idle import unwrapped
from ofdmsim.receivers.receiver import Receiver

BOUND_METRICS = frozenset({"ber", "mse_gain", "mse_gain_predicted", "mse_channel", "mse_cfo"})
_OF_PART = {
    "gains": ("mse_gain",),
    "predicted_gains": ("mse_gain_predicted",),
    "live": ("live_set_accuracy",),
    "cfo": ("mse_cfo", "mae_cfo"),
    "predicted_cfo": ("mse_cfo_predicted",),
}


def reported_metrics(receiver: Receiver, prior: Model) -> set[str]:
    """It follows what `Receiver.receive` leaves of an estimate."""
    secrets, plug_in = receiver.estimator.secrets(), receiver.is_plug_in("estimator")
    parts = set(_OF_PART if plug_in else unwrapped(receiver).estimated_parts)
    if isinstance(receiver.estimator, CfoCorrected):
        parts.add("cfo")
    if "gains" in secrets or not (prior.true_paths and receiver.assume.keeps_paths):
        parts -= {"gains", "predicted_gains", "live"}
    if "cfo" in secrets or prior.oscillator.sharing == "none":
        parts -= {"cfo", "predicted_cfo"}
    metrics = {metric for part in parts for metric in _OF_PART[part]}
    if not secrets >= {"gains", "cfo"}:
        metrics.add("mse_channel")
    if receiver.detector and prior.waveform.data_subcarriers:
        metrics.add("ber")
    if prior.waveform.data_subcarriers:
        metrics.update(TRANSMIT_METRICS)
    if prior.chain and (receiver.detector or plug_in):
        metrics.update(BLOCK_METRICS)
    return metrics
