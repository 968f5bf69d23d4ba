"""The metrics and traces that exist, and how they are labelled."""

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
}
PAPR, BACKOFF = TRANSMIT_METRICS = ("papr_db", "output_backoff_db")
PAPR_CCDF = "papr_ccdf"
EFFICIENCY = "spectral_efficiency"
BLOCK_METRICS = ("bler", "residual_bler", "throughput", EFFICIENCY)  # of coded links
REQUIRED_SNR = "required_snr_db"  # what a plot calls the answer of `find`
COUNTS = ("bit_errors", "bits")
BLOCK_COUNTS = ("block_errors", "blocks", "transmissions")
UNIT = "independent_unit"  # trials with the same number share a part of a channel file
# Kept for each trial, and never averaged.
WEIGHTS = (
    UNIT,
    "transmissions_by_user",
    "transmission_limit",
    "peak_efficiency",
    "peak_efficiency_by_user",
    "band_share_by_user",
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
        if metric not in (*BLOCK_METRICS, BACKOFF)
    ),
)


def metric_of(name: str) -> str | None:
    """The metric that a figure or trace shows, if it shows one."""
    stem = name.partition("_by_")[0]
    return stem if stem in METRICS else None


def is_fraction(name: str) -> bool:
    """Whether each trial's value is a share of many bits, links or symbols."""
    return name == PAPR_CCDF or metric_of(name) in ("ber", "live_set_accuracy")


def is_error(name: str) -> bool:
    """Whether it is an error, and so read on a logarithmic scale."""
    return better_sign(name) < 0 and metric_of(name) not in TRANSMIT_METRICS


def better_sign(name: str) -> int:
    """1 if more is better, and -1 if less is."""
    return 1 if metric_of(name) in (None, "live_set_accuracy", "throughput", EFFICIENCY) else -1
