"""The `radio` section: what the transmitters' and the receiver's hardware does to the signal."""

from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from ofdmsim.arrays import RealArray
from ofdmsim.errors import SettingError, under
from ofdmsim.options import Options
from ofdmsim.radio.amplifier import Amplifier
from ofdmsim.radio.chains import ReceiveChain, TransmitChain, iq_image
from ofdmsim.radio.converter import Converter
from ofdmsim.radio.operating_point import (
    LEAST_BACKOFF_DB,
    MOST_BACKOFF_DB,
    backoff_for,
    under_waveform,
)
from ofdmsim.waveform.grid import Waveform

LevelDb = Annotated[float, Field(ge=-60, le=60)]
_MOST_SLIP = 1.0  # samples in one symbol


class AmplifierSection(Options):
    backoff_db: float | None = Field(None, ge=LEAST_BACKOFF_DB, le=MOST_BACKOFF_DB)
    """From the input's mean power up to saturation."""
    aclr_db: float | None = Field(None, ge=10, le=100)
    """Or the least back-off that gives this adjacent-channel leakage ratio."""
    smoothness: float = Field(2.0, ge=0.5, le=100)
    """Rapp's p; a large one is a hard limiter."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.exactly_one("backoff_db", "aclr_db")
        return self

    def build(self, waveform: Waveform) -> Amplifier:
        backoff_db = self.backoff_db or 0.0
        if self.aclr_db is not None:
            backoff_db = backoff_for(self.aclr_db, self.smoothness, waveform)
        return under_waveform(Amplifier(backoff_db, self.smoothness), waveform)


class IqSection(Options):
    gain_db: float = Field(0.0, ge=-6, le=6)
    """Of the Q branch over the I branch."""
    phase_deg: float = Field(0.0, ge=-45, le=45)
    """By which the branches miss a right angle."""

    @property
    def image(self) -> complex:
        return iq_image(self.gain_db, self.phase_deg)


class ConverterSection(Options):
    bits: int = Field(ge=1, le=24)
    """For each of I and Q."""
    headroom_db: float = Field(12.0, ge=0, le=60)
    """From the RMS of I or Q, which a gain control holds, up to full scale."""


class TxSection(Options):
    amplifier: AmplifierSection | None = None
    """Rapp's model, on each antenna."""
    iq: IqSection | None = None
    """The modulator's imbalance, ahead of the amplifier."""

    def build(self, waveform: Waveform) -> TransmitChain:
        with under("amplifier"):
            amplifier = self.amplifier.build(waveform) if self.amplifier else None
        return TransmitChain(self.iq.image if self.iq else 0j, amplifier)


class RxSection(Options):
    gains_db: list[LevelDb] | None = None
    """For each antenna: of signal and noise alike."""
    noise_db: list[LevelDb] | None = None
    """For each antenna: of the noise alone."""
    dc_db: LevelDb | None = None
    """A DC offset's power over that of the whole wanted signal."""
    iq: IqSection | None = None
    """The demodulator's imbalance."""
    adc: ConverterSection | None = None
    """The converter, which comes last."""

    def build(self, rx: int, signal_power: float) -> ReceiveChain:
        return ReceiveChain(
            noise_gains=self._amplitudes("noise_db", rx),
            gains=self._amplitudes("gains_db", rx),
            image=self.iq.image if self.iq else 0j,
            dc=0.0 if self.dc_db is None else (signal_power * 10 ** (self.dc_db / 10)) ** 0.5,
            converter=Converter(**self.adc.model_dump()) if self.adc else None,
        )

    def _amplitudes(self, key: str, rx: int) -> RealArray:
        given = getattr(self, key)
        if given is not None and len(given) != rx:
            raise SettingError(f"has {len(given)} value(s) for {rx} receive antenna(s)", key)
        return np.asarray(10 ** (np.array(given or [0.0] * rx) / 20))


class RadioSection(Options):
    tx: TxSection | None = None
    """Of every user."""
    rx: RxSection | None = None
    """Of the receiver."""
    clock_ppm: float | None = Field(None, ge=-1000, le=1000)
    """By how much the receiver's sample clock is fast."""

    def clock_error(self, waveform: Waveform) -> float:
        error = (self.clock_ppm or 0.0) * 1e-6
        slip = abs(error) * waveform.symbol_samples
        if slip > _MOST_SLIP or slip * waveform.symbols > waveform.subcarriers / 2:
            raise SettingError(
                f"slips {slip:.3g} samples in a symbol and {slip * waveform.symbols:.3g} in the "
                "frame; the limits are one sample, and half a symbol",
                "clock_ppm",
            )
        return error
