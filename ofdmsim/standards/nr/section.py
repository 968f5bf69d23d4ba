"""The scenario's `nr` section.

A key that a reference channel can set is None when absent, so that a sweep may change `frc`.
`NrSection.shared_channel` has the values that apply.
"""

from dataclasses import replace
from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from ofdmsim.errors import SettingError, suggestion
from ofdmsim.options import Options
from ofdmsim.spelling import canonical
from ofdmsim.standards.interface import Format
from ofdmsim.standards.nr.checks import (
    check_dmrs,
    check_link,
    check_shared_channel,
    check_symbols,
    choose_ports,
)
from ofdmsim.standards.nr.dmrs import (
    MOST_PRBS,
    PRB_SUBCARRIERS,
    SLOT_SYMBOLS,
    Allocation,
    Dmrs,
    dmrs_starts,
)
from ofdmsim.standards.nr.low_papr import Hopping
from ofdmsim.standards.nr.shared_channel import SharedChannel, slot_format
from ofdmsim.standards.nr.tables import reference_channels
from ofdmsim.waveform.spreading import Dft, RotatedDft

_BUFFER_LAYERS = 4

_DEFAULTS: dict[str, int | None] = {
    "spacing_khz": 15,
    "prbs": None,
    "layers": 1,
    "mcs": None,
    "mcs_table": 1,
    "start_symbol": 0,
    "symbols": SLOT_SYMBOLS,
    "dmrs.type": 1,
    "dmrs.length": 1,
    "dmrs.first_symbol": 2,
    "dmrs.additional_position": 1,
    "dmrs.cdm_groups_without_data": 2,
}


class DmrsSection(Options):
    type: Literal[1, 2] | None = None
    """The configuration type: 1 (the default) has two CDM groups, and 2 has three."""
    length: Literal[1, 2] | None = None
    """Single symbols (1, the default) or double ones."""
    first_symbol: Literal[2, 3] | None = None
    """Of mapping A; 2 if absent. Mapping B starts with its DM-RS."""
    additional_position: Literal[0, 1, 2, 3] | None = None
    """Up to so many further DM-RS in the slot; 1 if absent."""
    cdm_groups_without_data: Literal[1, 2, 3] | None = None
    """The groups of a DM-RS symbol that carry no data; 2 if absent."""
    ports: list[Annotated[int, Field(ge=0)]] | None = None
    """One for each layer, counted from 0; the lowest ones if absent."""
    n_id: int | None = Field(None, ge=0, le=65535)
    """The scrambling identity; `cell_id` if absent."""
    n_scid: Literal[0, 1] = 0
    """The sequence's initialisation bit."""
    hopping: Hopping | None = None
    """Under transform precoding: the sequence's `group`, or its `sequence` number, changes."""


class NrSection(Options):
    link: Literal["up", "down"] | None = None
    """The PUSCH (`up`, the default), or the PDSCH with one codeword."""
    frc: str | None = None
    """A fixed reference channel of TS 38.104, such as G-FR1-A4-29A, with all that it defines."""
    spacing_khz: Literal[15, 30, 60, 120] | None = None
    """Of the subcarriers; 15 if absent."""
    prbs: int | None = Field(None, ge=1, le=MOST_PRBS)
    """Allocated resource blocks of 12 subcarriers."""
    first_prb: int = Field(0, ge=0, lt=MOST_PRBS)
    """Where the allocation begins in the carrier."""
    carrier_prbs: int | None = Field(None, ge=1, le=MOST_PRBS)
    """The carrier's width; it ends with the allocation if absent."""
    layers: int | None = Field(None, ge=1, le=4)
    """Without a codebook, each is sent from an antenna of its own; 1 if absent."""
    max_layers: int | None = Field(None, ge=1, le=4)
    """On the downlink, those for which the terminal's soft buffer is sized; 4 if absent."""
    antenna_ports: Literal[1, 2, 4] | None = None
    """On the uplink, the antennas that the layers are precoded onto."""
    tpmi: int | None = Field(None, ge=0)
    """The precoder's index in the codebook; 0 if absent."""
    transform_precoding: bool | None = None
    """DFT-s-OFDM on the uplink, with its own MCS tables and the low-PAPR DM-RS."""
    pi2_bpsk: bool | None = None
    """Under transform precoding, the lowest MCS use pi/2-BPSK in place of QPSK."""
    mcs: int | None = Field(None, ge=0)
    """The index of the modulation and code rate."""
    mcs_table: Literal[1, 2, 3] | None = None
    """1 (the default) goes up to 64-QAM, 2 up to 256-QAM, and 3 down to the lowest rates."""
    mapping: Literal["a", "b"] = "a"
    """The DM-RS is placed from the start of the slot (a) or of the allocation (b)."""
    start_symbol: int | None = Field(None, ge=0, lt=SLOT_SYMBOLS)
    """The first allocated symbol of the slot; 0 if absent."""
    symbols: int | None = Field(None, ge=1, le=SLOT_SYMBOLS)
    """Allocated symbols, DM-RS included; 14 if absent."""
    rnti: int = Field(1, ge=0, le=65535)
    """The terminal's identity, which seeds the scrambling."""
    cell_id: int = Field(0, ge=0, le=1007)
    """It seeds the scrambling and the DM-RS."""
    slot: int = Field(0, ge=0)
    """The first transmission's slot within its radio frame."""
    transmissions: int = Field(1, ge=1, le=4)
    """A block that fails is sent again, up to so many times in all (HARQ)."""
    harq_gap_slots: int = Field(8, ge=1, le=1000)
    """From one transmission of a block to the next."""
    dmrs: DmrsSection = Field(default_factory=DmrsSection)
    """The reference signal."""

    @field_validator("frc")
    @classmethod
    def _listed(cls, given: str | None) -> str | None:
        if given is None:
            return None
        if (name := canonical(given, reference_channels())) not in reference_channels():
            remedy = suggestion(given, reference_channels())
            raise SettingError(f"no reference channel is called '{given}'; {remedy}")
        return name

    @property
    def shared_channel(self) -> SharedChannel:
        """Raises `SettingError`: under `users.each` the top-level section may be incomplete."""
        self._check_link()
        value, downlink = self._values(), self.link == "down"
        allocation = Allocation(
            self.first_prb, value["prbs"], value["start_symbol"], value["symbols"]
        )
        check_symbols(downlink, allocation, self.mapping, value["first_symbol"])
        sent = SharedChannel(
            value["spacing_khz"],
            self.carrier_prbs or min(self.first_prb + allocation.prbs, MOST_PRBS),
            allocation,
            self._dmrs(value, allocation),
            value["mcs_table"],
            value["mcs"],
            self.rnti,
            self.cell_id,
            self.slot,
            self.transmissions,
            self.harq_gap_slots,
            buffer_layers=(self.max_layers or _BUFFER_LAYERS) if downlink else None,
            pi2_bpsk=bool(self.pi2_bpsk and self.transform_precoding),
            antenna_ports=self._precoded_ports(value["layers"]),
            tpmi=self.tpmi or 0,
        )
        check_shared_channel(sent)
        if self.transform_precoding:
            return replace(
                sent, spreading=RotatedDft() if sent.schemes[sent.mcs][0] == 1 else Dft()
            )
        return sent

    def build(self, subcarriers: int | None = None) -> Format:
        """`subcarriers` is the transform's size, if the scenario chooses it."""
        sent = self.shared_channel
        if subcarriers and subcarriers < (width := PRB_SUBCARRIERS * sent.carrier_prbs):
            raise SettingError(
                f"a carrier of {sent.carrier_prbs} PRBs has {width} subcarriers, but "
                f"ofdm.subcarriers is {subcarriers}; raise or remove that",
                "carrier_prbs" if self.carrier_prbs else "prbs" if self.prbs else "frc",
            )
        return slot_format(sent, subcarriers or sent.transform_size)

    def _check_link(self) -> None:
        keys = ("frc", "antenna_ports", "tpmi", "transform_precoding", "pi2_bpsk", "max_layers")
        given = {key: getattr(self, key) for key in keys} | {"dmrs.hopping": self.dmrs.hopping}
        check_link(self.link == "down", given)
        if self.frc and self.transform_precoding:
            raise SettingError(
                f"{self.frc} has none; remove this key or frc", "transform_precoding"
            )

    def _precoded_ports(self, layers: int) -> int | None:
        """A TPMI alone takes the fewest ports that carry the layers."""
        if self.antenna_ports is None and self.tpmi is None:
            return None
        ports = self.antenna_ports or (layers if layers < 3 else 4)
        return None if ports == layers == 1 and not self.tpmi else ports

    def _values(self) -> dict[str, int]:
        """Of the keys that a reference channel sets."""
        values: dict[str, Any] = {}
        for key, default in _DEFAULTS.items():
            path = key.split(".")
            given: Any = getattr(self.dmrs if len(path) > 1 else self, path[-1])
            if self.frc:
                default = reference_channels()[self.frc].get(path[-1], default)
                if given not in (None, default):
                    message = f"{given} contradicts {self.frc}, which has {default}"
                    raise SettingError(f"{message}; remove this key or frc", *path)
            if given is None and default is None:
                raise SettingError("missing; give this key, or a reference channel as frc", key)
            values[path[-1]] = default if given is None else given
        return values

    def _dmrs(self, value: dict[str, int], allocation: Allocation) -> Dmrs:
        kind, length, groups = value["type"], value["length"], value["cdm_groups_without_data"]
        timing = (allocation, length, value["first_symbol"], value["additional_position"])
        check_dmrs(self.mapping, *timing)
        return Dmrs(
            kind,
            length,
            dmrs_starts(self.link == "down", self.mapping, *timing),
            groups,
            choose_ports(self.dmrs.ports, value["layers"], kind, length, groups),
            self.cell_id if self.dmrs.n_id is None else self.dmrs.n_id,
            self.dmrs.n_scid,
            low_papr=bool(self.transform_precoding),
            hopping=self.dmrs.hopping if self.transform_precoding else None,
        )
