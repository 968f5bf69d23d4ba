"""The metrics and traces that exist, and the errors of an estimate against the truth.

Errors are kept for each trial, symbol and user. `results` averages them.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ofdmsim.channel.model import Channel
from ofdmsim.link.ofdm import cfo_ramp
from ofdmsim.numerics.arrays import (
    Array,
    ComplexArray,
    IntArray,
    RealArray,
    chunks,
    contract,
    hermitian,
    unrepeated,
)
from ofdmsim.receiver.records import Estimate, Observation, Truth

Errors = dict[str, RealArray]  # by metric or count: (trial, symbol, user)

METRICS = {
    "ber": "Bit error rate",
    "mse_gain": "Path gain MSE",
    "mse_gain_predicted": "Predicted path gain MSE",
    "mse_channel": "Frequency response MSE",
    "mse_cfo": "CFO MSE (subcarrier spacings²)",
    "mae_cfo": "Mean |CFO error| (subcarrier spacings)",
    "mse_cfo_predicted": "Predicted CFO MSE (subcarrier spacings²)",
    "live_set_accuracy": "Share of links with the right live paths",
    "bler": "Block error rate",
    "residual_bler": "Residual block error rate",
    "throughput": "Throughput (blocks per transmission)",
    "spectral_efficiency": "Spectral efficiency (bit/s/Hz)",
    "papr_db": "Mean PAPR (dB)",
    "output_backoff_db": "Output back-off (dB)",
    "effective_sinr_db": "Effective SINR (dB)",
    "nmse_db": "NMSE (dB)",
    "payload_ber": "Payload bit error rate",
    "receiver_ms": "Receiver CPU time (ms)",
    "throughput_mbps": "Throughput (Mbit/s)",
    "latency_ms": "Latency (ms)",
    "packet_loss": "Packet loss",
}
MBPS, LATENCY_CCDF = "throughput_mbps", "latency_ccdf"
LATENCY, PACKET_LOSS = PACKET_METRICS = ("latency_ms", "packet_loss")
BY_SLOT, BY_POSITION = "_by_slot", "_by_position"
ALONG_A_DRIVE = (MBPS, "mcs", "layers", "bler", "snr_db")
DRIVE_TRACES = (LATENCY_CCDF, *(n + end for n in ALONG_A_DRIVE for end in (BY_SLOT, BY_POSITION)))
SLOTS, PACKETS, BAND_MHZ = "scored_slots", "scored_packets", "band_mhz"
NMSE, PAYLOAD_BER, RECEIVER_MS = "nmse_db", "payload_ber", "receiver_ms"
# Only if `metrics` lists them; a drive has the last ones anyway.
ON_REQUEST = ("effective_sinr_db", NMSE, PAYLOAD_BER, RECEIVER_MS, MBPS, *PACKET_METRICS)
CHANNEL_ERROR, CHANNEL_POWER = "channel_error", "channel_power"  # whose ratio is the NMSE
EFFECTIVE_SINR = "effective_sinr_db"  # of the channel alone
PAPR, BACKOFF = TRANSMIT_METRICS = ("papr_db", "output_backoff_db")
PAPR_CCDF = "papr_ccdf"
EFFICIENCY = "spectral_efficiency"
BLOCK_METRICS = ("bler", "residual_bler", "throughput", EFFICIENCY)  # of coded links
OF_DETECTION = ("ber", PAYLOAD_BER, RECEIVER_MS, MBPS, *BLOCK_METRICS)  # these need the detector
REQUIRED_SNR = "required_snr_db"  # what a plot calls the answer of `find`
TARGET = "target"  # the axis of that answer, if there are several
COUNTS = ("bit_errors", "bits")
BLOCK_COUNTS = ("block_errors", "blocks", "transmissions")
UNIT = "independent_unit"  # trials with the same number share a part of a channel file
# Of a screened trial: the share of all channels that it stands for, and how many were ranked.
WEIGHT, STRATUM, SCREENED = SAMPLING = ("weight", "stratum", "screened")
FLOORS = {metric: f"{metric}_floor_high" for metric in ("bler", "residual_bler", "ber")}
# Kept for each trial, and never averaged.
WEIGHTS = (
    UNIT,
    *SAMPLING,
    "transmissions_by_user",
    "transmission_limit",
    "peak_efficiency",
    "peak_efficiency_by_user",
    "band_share_by_user",
    CHANNEL_POWER,
    f"{CHANNEL_POWER}_by_user",
    BAND_MHZ,
    SLOTS,
    PACKETS,
    SLOTS + BY_POSITION,
    "blocks" + BY_POSITION,
)

# Of the first link, in the middle of each symbol. `trajectories` adds them all.
TRAJECTORIES = {
    "cfo": "CFO (subcarrier spacings)",
    "gain_real": "Gain, real part",
    "gain_imag": "Gain, imaginary part",
}
TRUE = "true_"
BY_SYMBOL = "_by_symbol"
BY_USER = "_by_user"
# What `traces` may list, besides an estimator's own.
OPTIONAL_TRACES = (
    "trajectories",
    PAPR_CCDF,
    *(
        metric + form
        for form in (BY_SYMBOL, BY_SYMBOL + BY_USER)
        for metric in METRICS
        if metric not in (*BLOCK_METRICS, BACKOFF, *ON_REQUEST)
    ),
)


def metric_of(name: str) -> str | None:
    """The metric that a figure or trace shows, if it shows one."""
    stem = name.partition("_by_")[0]
    return stem if stem in METRICS else None


def is_reserved(name: str) -> bool:
    """Whether results have a figure, a limit or an axis of this name."""
    axes = ("trials", "trial", "receiver", "stop_reason", "made_by", "snr_db", "ebn0_db", "seed")
    more = ("symbol", "user", "path", "row", "point_index", "receiver_index", "settings", "point")
    own = (*COUNTS, *BLOCK_COUNTS, *WEIGHTS, *TRAJECTORIES, REQUIRED_SNR, PAPR_CCDF, *axes, *more)
    own += (*DRIVE_TRACES, "slot", "position_m", "delay_ms")
    groups = ("per_trial", "spare", "screening", "detected")
    ends = ("_low", "_high", "_axis", BY_USER)
    return bool(metric_of(name) or name in (*own, *groups) or name.endswith(ends))


def is_fraction(name: str) -> bool:
    """Whether each trial's value is a share of many bits, links or symbols."""
    shares = ("ber", PAYLOAD_BER, "live_set_accuracy", PACKET_LOSS)
    return name in (PAPR_CCDF, LATENCY_CCDF) or metric_of(name) in shares


def is_error(name: str) -> bool:
    """Whether it is an error, and so read on a logarithmic scale."""
    return better_sign(name) < 0 and metric_of(name) not in (
        *TRANSMIT_METRICS,
        NMSE,
        RECEIVER_MS,
        LATENCY,
    )


def better_sign(name: str) -> int:
    """1 if more is better, and -1 if less is."""
    more = (None, "live_set_accuracy", "throughput", EFFICIENCY, MBPS, EFFECTIVE_SINR)
    return 1 if metric_of(name) in more else -1


def measure(estimate: Estimate, truth: Truth, observation: Observation) -> Errors:
    """Every metric that both the estimate and the truth allow."""
    waveform = observation.model.waveform
    of_links: dict[str, RealArray] = {}  # (trial, symbol, rx, tx)
    if truth.gains is not None:
        stages = {"mse_gain": estimate.gains, "mse_gain_predicted": estimate.predicted_gains}
        given = {name: g for name, g in stages.items() if g is not None and observation.wants(name)}
        if given:
            of_links |= _gain_errors(given, estimate.channel.basis, truth.gains)
    if truth.gains is not None and observation.wants("mse_channel", NMSE):
        both = (estimate.channel, truth.gains)  # in double precision, as their overlaps cancel
        on_band = [_on_band(channel.astype(complex), waveform.band) for channel in both]
        share = len(waveform.band) / waveform.subcarriers
        of_links["mse_channel"] = _response_error(*on_band) / share
        if observation.asks(NMSE):
            of_links[CHANNEL_ERROR] = of_links["mse_channel"]
            of_links[CHANNEL_POWER] = _overlap(on_band[1], on_band[1]) / share
    if truth.cfo is not None and estimate.cfo is not None:
        of_links["mse_cfo"] = (estimate.cfo - truth.cfo) ** 2
        of_links["mae_cfo"] = np.abs(estimate.cfo - truth.cfo)
    if truth.cfo is not None and estimate.predicted_cfo is not None:
        of_links["mse_cfo_predicted"] = (estimate.predicted_cfo - truth.cfo) ** 2
    if truth.live is not None and estimate.live is not None:
        of_links["live_set_accuracy"] = (estimate.live == truth.live).all(axis=-1)
    kept = [name for name in of_links if name not in METRICS or observation.wants(name)]
    errors = {name: by_user(of_links[name], waveform.users) for name in kept}

    if truth.payload is not None and estimate.payload is not None and observation.asks(PAYLOAD_BER):
        wrong_share = (estimate.payload != truth.payload).mean(axis=-1)[:, None]
        errors[PAYLOAD_BER] = wrong_share.repeat(waveform.symbols, axis=1)

    if truth.labels is not None and estimate.symbols is not None and observation.wants("ber"):
        wrong = np.bitwise_count(waveform.constellation.labels(estimate.symbols) ^ truth.labels)
        shape = (*wrong.shape[:2], waveform.users, -1)
        errors["bit_errors"] = (wrong * observation.data).reshape(shape).sum(axis=-1).astype(float)
        elements = observation.data.reshape(shape).sum(axis=-1)
        errors["bits"] = elements * float(waveform.constellation.bits)
    return errors


def side_by_side(parts: Sequence[Errors]) -> Errors:
    """Join several sources' errors along the user axis, with NaN where one lacks a metric."""
    if len(parts) == 1:
        return parts[0]
    shapes = {name: values.shape for part in parts for name, values in part.items()}
    return {
        name: np.concatenate([part.get(name, np.full(shape, np.nan)) for part in parts], axis=-1)
        for name, shape in shapes.items()
    }


def by_user(of_links: RealArray, users: int) -> RealArray:
    """Average (trial, symbol, rx, tx) over each user's links."""
    return np.asarray(of_links.reshape(*of_links.shape[:3], users, -1).mean(axis=(2, 4)))


def _gain_errors(
    estimates: dict[str, ComplexArray], basis: RealArray, true: Channel
) -> dict[str, RealArray]:
    # Both bases in common orthonormal coordinates, the first of which span the estimates' basis.
    # The samples themselves are never formed.
    both = np.vstack([basis, true.basis])
    coordinates = np.linalg.qr(both.T).R.T / np.sqrt(both.shape[1])
    terms, paths = len(basis), true.coefficients.shape[4]
    ours, theirs = coordinates[:terms, :terms], coordinates[terms:]
    errors: dict[str, RealArray] = {name: np.empty(true.cfo.shape) for name in estimates}
    for part in chunks(true.cfo.shape[1], true.coefficients[:, 0].nbytes):
        exact = np.ascontiguousarray(true.coefficients[:, part])
        reachable, beyond = contract(exact, theirs[:, :terms]), contract(exact, theirs[:, terms:])
        missed = _inner(beyond, beyond)
        for name, gains in estimates.items():
            wrong = contract(gains[:, part], ours) - reachable
            errors[name][:, part] = (missed + _inner(wrong, wrong)) / paths
    return errors


def _inner(a: ComplexArray, b: ComplexArray) -> RealArray:
    """Re sum(conj(a) b) over all axes after (trial, symbol, rx, tx)."""
    return np.asarray(np.vecdot(a.reshape(*a.shape[:4], -1), b.reshape(*b.shape[:4], -1)).real)


def _on_band(channel: Channel, band: IntArray) -> Channel:
    """Without the guard bands, where no receiver can see the channel."""
    if len(band) == channel.basis.shape[1]:
        return channel
    if channel.signatures is None:
        return replace(channel, coefficients=channel.coefficients[..., band, :])
    inside, outer = unrepeated(channel.signatures), channel.signatures.shape[:-1]
    inside = np.broadcast_to(inside, (*inside.shape[:-1], channel.basis.shape[1]))[..., band]
    return replace(channel, signatures=np.broadcast_to(inside, (*outer, len(band))))


def _response_error(estimate: Channel, true: Channel) -> RealArray:
    error = np.empty(true.cfo.shape)
    for part in chunks(true.cfo.shape[1], max(estimate.response_bytes, true.response_bytes) // 4):
        a, b = estimate[:, part], true[:, part]
        error[:, part] = _overlap(a, a) + _overlap(b, b) - 2 * _overlap(a, b)
    return np.maximum(error, 0)


def _overlap(a: Channel, b: Channel) -> RealArray:
    """Re mean(conj(H_a) H_b) over samples and subcarriers, for each link and symbol."""
    size = a.basis.shape[1]
    if a.signatures is None or b.signatures is None or a.signatures.ndim + b.signatures.ndim > 4:
        left, right = a.response().spectra, b.response().spectra
    else:  # on a's modes instead of the subcarriers
        left = np.swapaxes(a.coefficients, -1, -2)
        right = contract(
            np.swapaxes(b.coefficients, -1, -2), b.signatures @ hermitian(a.signatures)
        )
    in_time: Array = a.basis @ b.basis.T
    if (offset := b.cfo - a.cfo).any():
        products = (a.basis[:, None] * b.basis).reshape(-1, size).T
        in_time = contract(cfo_ramp(offset, size), products).reshape(*offset.shape, *in_time.shape)
    elif a is b and abs(in_time - size * np.eye(len(in_time))).max() <= 1e-12:
        return np.asarray(_inner(left, right) / size)
    return np.asarray(_inner(left, in_time @ right) / size**2)
