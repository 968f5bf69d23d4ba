"""Words and units for axes and legends."""

from collections.abc import Iterable

from ofdmsim.metrics.names import METRICS, PAPR_CCDF, TRAJECTORIES, TRUE, metric_of

# Name and unit.
_AXES = {
    "ebn0_db": ("$E_b/N_0$", "dB"),
    "snr_db": ("SNR", "dB"),
    "channel.fdT": ("$f_d T$", ""),
    "channel.speed_kmh": ("Speed", "km/h"),
    "channel.delay_spread_ns": ("Delay spread", "ns"),
    "cfo.value": ("CFO", "subcarrier spacings"),
    "cfo.max": ("Largest CFO", "subcarrier spacings"),
    "frame.symbols": ("Symbols", ""),
    "frame.training_symbols": ("Training symbols", ""),
    "frame.pilots": ("Pilots", ""),
    "frame.pilot_spacing": ("Pilot spacing", "subcarriers"),
    "users.count": ("Users", ""),
    "symbol": ("OFDM symbol", ""),
    "iteration": ("Iteration", ""),
    "candidate_cfo": ("Candidate CFO", "subcarrier spacings"),
    "user": ("User", ""),
    "receiver": ("Receiver", ""),
    "bem_size": ("Coefficients", "per path"),
    "cfo_memory": ("CFO memory", ""),
    "assume.delay_std_samples": ("Delay error", "samples"),
    "assume.fdT_std": ("Error in $f_d T$", ""),
    "assume.paths": ("Assumed paths", ""),
    "papr_level_db": ("PAPR", "dB"),
    "code.rate": ("Code rate", ""),
    "particles": ("Particles", ""),
}
_CHOSEN = {
    "nr.mcs": "MCS",
    "nr.spacing_khz": "spacing (kHz)",
    "nr.dmrs.additional_position": "additional DM-RS",
}
_QUANTITIES = METRICS | TRAJECTORIES | {"q_function": "Q function", PAPR_CCDF: "CCDF of the PAPR"}


def literal(text: object) -> str:
    """A user's text, kept from being read as mathematics."""
    return str(text).replace("$", r"\$")


def axis_label(axis: str) -> str:
    name, unit = _AXES.get(_option(axis), (literal(axis), ""))
    return f"{name} ({unit})" if unit else name


def setting_label(axis: str, value: object) -> str:
    """One value of an axis, as a legend shows it."""
    if isinstance(value, str):
        return literal(
            f"{axis.rpartition('.')[2]} {value}" if value in ("true", "false") else value
        )
    name, unit = _AXES.get(_option(axis), (literal(axis.rpartition(".")[2]), ""))
    name = name[0].lower() + name[1:] if name[1:2].islower() else name
    return f"{name} {value:g} {unit if len(unit) <= 7 else ''}".strip()


def _option(axis: str) -> str:
    """A receiver's option is the same thing whatever the receiver is called."""
    return axis.split(".", 2)[-1] if axis.startswith("receivers.") else axis


def quantity_label(name: str) -> str:
    stem = name.removeprefix(TRUE).partition("_by_")[0]
    return _QUANTITIES.get(stem, literal(stem.replace("_", " ")))


def required_label(axis: str, metric: str, level: float) -> str:
    name = metric.replace("_", " ").replace("bler", "BLER").replace("ber", "BER")
    return f"{_AXES[axis][0]} for a {name} of {level:g} (dB)"


def choice_label(values: Iterable[object]) -> str:
    return literal(" / ".join(f"{v:g}" if type(v) is float else str(v) for v in values))


def choices_heading(keys: Iterable[str]) -> str:
    return "Best " + " / ".join(_CHOSEN.get(key, literal(key.rpartition(".")[2])) for key in keys)


def variant_label(name: str, among: list[str]) -> str:
    """What tells a quantity apart from the others in its panel."""
    if len(among) == 1 or name.startswith(TRUE):
        return ""
    stems = {other.removeprefix(TRUE).replace("_predicted", "") for other in among}
    if len(stems) == 1:
        return "predicted" if "_predicted" in name else ""
    return metric_of(name) or literal(name)
