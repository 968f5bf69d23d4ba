"""The revisions of the stages that receivers share. Estimators and detectors carry their own.

Raise one whenever its results change: stored trials that passed through it are then computed
again. tests/revisions fails until that is done.
"""

from ofdmsim.channel.profile_settings import first_delay
from ofdmsim.channel.train import Train
from ofdmsim.scenario.point import Point
from ofdmsim.scenario.replays import replays, transmitters

FILES = "channel_file"
REVISIONS = {
    "transmitter": 1,  # payloads, pilots, the grid and the encoders
    "channel": 1,  # fading, oscillators, propagation and noise
    FILES: 2,  # their reading, statistics and interpolation
    "first_path": 2,  # timing on it, where it is not at 0: several radio heads, or a late table
    "terminal_lock": 2,  # the offset that follows from a train's speed on the uplink
    "disturbances": 1,  # interferers and radios
    "whitening": 1,  # the noise's covariance, measured or given, and detection under it
    "irc": 2,  # the covariance that `ls` and `lmmse` measure
    "told_interference": 2,  # what the receivers that measure none are told
    "multiuser": 3,  # joint detection and cancellation of NR users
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
    stages += _geometry_stages(point, label)
    if not (receiver := point.receivers.get(label)):  # a bound
        return stages
    stages.append("assume")
    if point.scene.is_disturbed or receiver.estimator.measures_noise():
        stages.append("whitening")
    if receiver.estimator.measures_noise():
        stages.append("irc")
    if receiver.disturbance:
        stages.append("told_interference")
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


def _geometry_stages(point: Point, label: str) -> list[str]:
    sections = [own.channel for own in point.users.values()]
    profiles = [own.profile for own in sections]
    if (receiver := point.receivers.get(label)) and receiver.assume.profile:
        profiles.append(receiver.assume.profile)
    is_late = any(first_delay(profile, point.model.waveform) for profile in profiles)
    sections += [own.channel for own in (point.settings.interferers or {}).values() if own.channel]
    fadings = [source.multipath.fading for _, source in transmitters(point.scene)]
    trains = [fading for fading in fadings if isinstance(fading, Train)]
    by_speed = any(own.track and own.fdT is None and own.doppler_hz is None for own in sections)
    applies = {
        "first_path": is_late or any(train.track.heads > 1 for train in trains),
        "terminal_lock": by_speed and any(train.locked for train in trains),
    }
    return [stage for stage, there in applies.items() if there]
