"""The revisions of the stages that receivers share. Estimators and detectors carry their own.

Raise one whenever its results change: stored trials that passed through it are then computed
again. tests/revisions fails until that is done.
"""

from ofdmsim.scenario.point import Point
from ofdmsim.scenario.replays import replays

FILES = "channel_file"
REVISIONS = {
    "transmitter": 1,  # payloads, pilots, the grid and the encoders
    "channel": 1,  # fading, oscillators, propagation and noise
    FILES: 1,  # their reading, statistics and interpolation
    "disturbances": 1,  # interferers and radios
    "whitening": 1,  # the noise's covariance, measured or given, and detection under it
    "multiuser": 2,  # joint detection and cancellation of NR users
    "assume": 1,  # a receiver's assumed statistics, with its estimates of timing and delays
    "soft_output": 2,  # the LLRs and soft symbols that the detectors have in common
    "despreading": 1,  # the equalisers, and their iterations with the demapper
    "decoder_loop": 2,  # the rounds of detector and decoder, and HARQ
    "ldpc_decoder": 2,
    "convolutional_decoder": 1,
    "metrics": 1,
}


def stages_of(point: Point, label: str) -> list[str]:
    """The stages on which the figures of one receiver or bound depend."""
    stages = ["transmitter", "channel", "metrics"]
    if point.settings.interferers or point.settings.radio:
        stages.append("disturbances")
    if replays(point.scene):
        stages.append(FILES)
    if not (receiver := point.receivers.get(label)):  # a bound
        return stages
    stages.append("assume")
    if point.scene.is_disturbed or receiver.estimator.measures_noise():
        stages.append("whitening")
    if len(point.scene.sources) > 1:
        stages.append("multiuser")
    if not receiver.detector:
        return stages
    estimator = receiver.settings["estimator"]
    may_use_llrs = estimator == "turbo" or ":" in estimator  # even without a code
    spread = any(model.waveform.spreading for model in point.models)
    equalises = spread or receiver.settings["detector"] == "block_lmmse"
    if point.model.chain or equalises or may_use_llrs:
        stages.append("soft_output")
    if equalises:
        stages.append("despreading")
    if point.model.chain:
        code = "convolutional" if point.settings.wifi else "ldpc"
        stages += ["decoder_loop", f"{code}_decoder"]
    return stages
