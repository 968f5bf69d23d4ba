"""The scenario's `nr` section, and the combinations of its keys that the standard rules out.

A key that a reference channel can set is None when absent, so that a sweep may change `frc`.
`NrSection.shared_channel` has the values that apply.
"""

from bisect import bisect
from dataclasses import replace
from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from ofdmsim.errors import InapplicableError, SettingError, canonical, suggestion
from ofdmsim.link.nr.shared_channel import (
    MOST_PRBS,
    PRB_SUBCARRIERS,
    SLOT_SYMBOLS,
    Allocation,
    Dmrs,
    Hopping,
    Ptrs,
    SharedChannel,
    cdm_groups,
    dmrs_starts,
    reference_channels,
    slot_format,
    usable_ports,
)
from ofdmsim.link.ofdm import Beams
from ofdmsim.link.spreading import Dft, RotatedDft
from ofdmsim.link.transmitter import Format
from ofdmsim.options import Options

_BUFFER_LAYERS = 4
_SVD_DELAY = 4  # slots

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
    boost_db: float | None = Field(None, ge=-20, le=20)
    """Its power over the data's; that of the CDM groups without data if absent."""
    reference_prb: int | None = Field(None, ge=-2199, lt=MOST_PRBS)
    """The carrier's PRB at which its sequence begins; 0 if absent."""
    bundling: bool | None = None
    """Whether the phase is kept across nr.repetitions, so that they are estimated jointly."""


class PtrsSection(Options):
    time_density: Literal[1, 2, 4] = 1
    """It is in every so many symbols."""
    frequency_density: Literal[2, 4] = 2
    """And on one subcarrier of every so many PRBs."""


class PrecodingSection(Options):
    kind: Literal["svd", "cycling"]
    """From the channel of `delay_slots` before, or in turn through its strongest mean beams."""
    bundle_prbs: Literal[2, 4, "wideband"] = 4
    """Those that share a precoder."""
    delay_slots: int | None = Field(None, ge=0, le=1000)
    """Under `svd`, the age of the channel; 4 if absent."""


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
    antenna_ports: Literal[1, 2, 4, 8, 12, 16, 24, 32] | None = None
    """The antennas that the layers are precoded onto: up to 4 on the uplink."""
    precoding: PrecodingSection | None = None
    """On the downlink, how the layers are put onto `antenna_ports`."""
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
    repetitions: Literal[1, 2, 3, 4, 7, 8, 12, 16] | None = None
    """Consecutive slots that carry each transmission, in successive redundancy versions."""
    ptrs: PtrsSection | None = None
    """The phase-tracking reference signal; none if absent."""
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
        _check_symbols(downlink, allocation, self.mapping, value["first_symbol"])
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
            ptrs=Ptrs(**self.ptrs.model_dump()) if self.ptrs else None,
            repetitions=self.repetitions or 1,
            bundling=bool(self.dmrs.bundling) and (self.repetitions or 1) > 1,
            **self._beams(value["layers"]),
        )
        _check_shared_channel(sent)
        if not self.transform_precoding:
            return sent
        return replace(sent, spreading=RotatedDft() if sent.schemes[sent.mcs][0] == 1 else Dft())

    def build(
        self, subcarriers: int | None = None, drive_slots: int | None = None, with_dmrs: bool = True
    ) -> Format:
        """`subcarriers` is the transform's size, if the scenario chooses it."""
        sent = replace(self.shared_channel, drive_slots=drive_slots)
        sent = sent if with_dmrs else replace(sent, dmrs=replace(sent.dmrs, starts=()))
        if subcarriers and subcarriers < (width := PRB_SUBCARRIERS * sent.carrier_prbs):
            raise SettingError(
                f"a carrier of {sent.carrier_prbs} PRBs has {width} subcarriers, but "
                f"ofdm.subcarriers is {subcarriers}; raise or remove that",
                "carrier_prbs" if self.carrier_prbs else "prbs" if self.prbs else "frc",
            )
        return slot_format(sent, subcarriers or sent.transform_size)

    def _check_link(self) -> None:
        if self.link == "down":
            keys = ("frc", "tpmi", "transform_precoding", "pi2_bpsk")
            given = {key: getattr(self, key) for key in keys} | {"dmrs.hopping": self.dmrs.hopping}
            for key, value in given.items():
                if value is not None and value is not False:
                    message = "belongs to the uplink; remove it, or set link to up"
                    raise SettingError(message, *key.split("."))
            if self.antenna_ports and not self.precoding:
                raise SettingError("on the downlink, needs nr.precoding beside it", "antenna_ports")
        elif self.max_layers is not None or self.precoding:
            key = "precoding" if self.precoding else "max_layers"
            raise InapplicableError("belongs to the downlink; set link to down", key)
        elif (self.antenna_ports or 1) > 4:
            raise SettingError("the uplink's codebooks have up to 4", "antenna_ports")
        if self.frc and self.transform_precoding:
            raise SettingError(
                f"{self.frc} has none; remove this key or frc", "transform_precoding"
            )

    def _beams(self, layers: int) -> dict[str, Any]:
        if not (given := self.precoding):
            return {}
        if (self.antenna_ports or 0) < max(layers, 2):
            said = f"precoding needs at least {max(layers, 2)}; give this key"
            raise SettingError(said, "antenna_ports")
        if given.kind == "cycling" and given.delay_slots is not None:
            raise InapplicableError("belongs to kind svd; remove it", "precoding", "delay_slots")
        slots = _SVD_DELAY if given.delay_slots is None else given.delay_slots
        delay = SLOT_SYMBOLS * slots if given.kind == "svd" else None
        size = None if given.bundle_prbs == "wideband" else given.bundle_prbs
        return {"beams": Beams(self.antenna_ports or 0, layers, delay), "bundle_prbs": size}

    def _precoded_ports(self, layers: int) -> int | None:
        """A TPMI alone takes the fewest ports that carry the layers."""
        if self.precoding or (self.antenna_ports is None and self.tpmi is None):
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
        _check_dmrs(self.mapping, *timing)
        return Dmrs(
            kind,
            length,
            dmrs_starts(self.link == "down", self.mapping, *timing),
            groups,
            _choose_ports(self.dmrs.ports, value["layers"], kind, length, groups),
            self.cell_id if self.dmrs.n_id is None else self.dmrs.n_id,
            self.dmrs.n_scid,
            low_papr=bool(self.transform_precoding),
            hopping=self.dmrs.hopping if self.transform_precoding else None,
            boost_db=self.dmrs.boost_db,
            reference_prb=self.dmrs.reference_prb or 0,
        )


def _check_symbols(downlink: bool, allocation: Allocation, mapping: str, first_dmrs: int) -> None:
    """TS 38.214, tables 5.1.2.1-1 and 6.1.2.1-1."""
    start, count = allocation.start_symbol, allocation.symbols
    if mapping == "a" and start > (latest := first_dmrs if downlink else 0):
        where = f"by its first DM-RS, at symbol {latest}" if downlink else "at symbol 0"
        raise SettingError(f"mapping a starts {where}, not {start}; use mapping b", "start_symbol")
    if mapping == "a" and count < (least := 3 if downlink else 4):
        raise SettingError(
            f"mapping a needs at least {least}, not {count}; use mapping b", "symbols"
        )
    if downlink and mapping == "b" and not 2 <= count < SLOT_SYMBOLS:
        raise SettingError(f"the downlink's mapping b has 2 to 13 symbols, not {count}", "symbols")
    if downlink and mapping == "a" and first_dmrs == 3 and start + count < 4:
        raise SettingError("3 needs an allocation that reaches symbol 3", "dmrs", "first_symbol")
    if start + count > SLOT_SYMBOLS:
        raise SettingError(
            f"{count} symbols from symbol {start} do not fit in a slot of {SLOT_SYMBOLS}; set "
            f"symbols to at most {SLOT_SYMBOLS - start}",
            "start_symbol" if count == SLOT_SYMBOLS else "symbols",
        )


def _check_dmrs(
    mapping: str, allocation: Allocation, length: int, first: int, additional: int
) -> None:
    """TS 38.211, 6.4.1.1.3 and 7.4.1.1.2."""
    symbols, start = allocation.symbols, allocation.start_symbol
    if mapping == "b" and first != 2:
        raise InapplicableError(
            "mapping b has its first DM-RS on start_symbol; remove this key", "dmrs", "first_symbol"
        )
    if length == 2 and additional > 1:
        raise SettingError(
            f"a double DM-RS allows 0 or 1, not {additional}", "dmrs", "additional_position"
        )
    if additional == 3 and first == 3:
        raise SettingError("3 needs first_symbol 2", "dmrs", "additional_position")
    if length == 2 and symbols < (least := first + 2 - start if mapping == "a" else 5):
        raise SettingError(
            f"this double DM-RS needs at least {least} symbols, not {symbols}", "dmrs", "length"
        )


def _choose_ports(
    given: list[int] | None, layers: int, dmrs_type: int, length: int, groups: int
) -> tuple[int, ...]:
    if groups > cdm_groups(dmrs_type):
        raise SettingError(
            f"type 1 has only 2 CDM groups, not {groups}", "dmrs", "cdm_groups_without_data"
        )
    usable = usable_ports(dmrs_type, length, groups)
    this = f"a DM-RS of type {dmrs_type} and length {length} with {groups} CDM group(s)"
    if layers > len(usable):
        raise SettingError(
            f"{this} carries {len(usable)} layers, not {layers}; raise "
            "dmrs.cdm_groups_without_data or dmrs.length",
            "layers",
        )
    if given is None:
        return tuple(usable[:layers])
    for index, port in enumerate(given):
        if port not in usable:
            message = f"{this} has no port {port}; choose from {', '.join(map(str, usable))}"
            raise SettingError(message, "dmrs", "ports", index)
        if port in given[:index]:
            raise SettingError(f"{port} is listed twice", "dmrs", "ports", index)
    if len(given) != layers:
        raise SettingError(f"has {len(given)} port(s) for {layers} layer(s)", "dmrs", "ports")
    return tuple(given)


def _check_shared_channel(sent: SharedChannel) -> None:
    first, prbs = sent.allocation.first_prb, sent.allocation.prbs
    if first + prbs > sent.carrier_prbs:
        raise SettingError(
            f"{prbs} PRBs from PRB {first} do not fit in a carrier of {sent.carrier_prbs}",
            "first_prb" if prbs <= sent.carrier_prbs else "carrier_prbs",
        )
    if sent.mcs >= (count := len(sent.schemes)):
        raise SettingError(
            f"table {sent.mcs_table} has no MCS {sent.mcs}; choose from 0 to {count - 1}", "mcs"
        )
    if sent.dmrs.low_papr:
        _check_transform_precoding(sent)
    if sent.dmrs.reference_prb > first:
        raise SettingError(f"lies beyond the first PRB, {first}", "dmrs", "reference_prb")
    if sent.ptrs and sent.dmrs.low_papr:
        raise SettingError("only that of CP-OFDM exists here; remove transform_precoding", "ptrs")
    if sent.ptrs and max(sent.dmrs.ports) >= (count := 2 * cdm_groups(sent.dmrs.type)):
        raise SettingError(f"needs DM-RS ports below {count}, which have no cover in time", "ptrs")
    if sent.bundling and sent.buffer_layers:
        raise SettingError("belongs to the uplink; remove it", "dmrs", "bundling")
    if sent.bundling and sent.allocation.symbols < SLOT_SYMBOLS:
        raise SettingError("needs whole slots, with no gap between them", "dmrs", "bundling")
    if sent.buffer_layers and sent.repetitions not in (1, 2, 4, 8):
        raise SettingError(f"the downlink has 2, 4 or 8, not {sent.repetitions}", "repetitions")
    if sent.antenna_ports:
        _check_codebook(sent, sent.antenna_ports)
    if sent.buffer_layers and sent.buffer_layers < (layers := len(sent.dmrs.ports)):
        raise SettingError(f"{sent.buffer_layers} is less than the {layers} layers", "max_layers")
    if sent.slot >= sent.slots_per_frame:
        raise SettingError(
            f"a radio frame at {sent.spacing_khz} kHz has slots 0 to "
            f"{sent.slots_per_frame - 1}, not {sent.slot}",
            "slot",
        )
    if not sent.data_elements_per_prb:
        raise SettingError(
            "the DM-RS leaves no resource element for data; allocate more symbols, or lower "
            "dmrs.cdm_groups_without_data",
            "symbols",
        )
    if sent.transmissions == sent.repetitions == 1 and not (chain := sent.chain).decodable_at_once:
        raise SettingError(
            f"{sent.mcs} puts {chain.payload_bits} bits and their checksums into "
            f"{chain.coded_bits} coded bits, which leaves too little parity to decode even without "
            "noise; lower it, allocate more, or allow more transmissions",
            "mcs",
        )


def _check_transform_precoding(sent: SharedChannel) -> None:
    """TS 38.211, 6.3.1.4, and TS 38.214, 6.2.2. Two layers are beyond the standard."""
    dmrs, prbs = sent.dmrs, sent.allocation.prbs
    allowed = [count for count in range(1, MOST_PRBS + 1) if 30**8 % count == 0]  # 2^a 3^b 5^c
    if prbs not in allowed:
        nearest = allowed[bisect(allowed, prbs) - 1 :][:2]
        raise SettingError(
            f"transform precoding needs a count with no prime factor above 5, not {prbs}; "
            f"use {' or '.join(map(str, nearest))}",
            "prbs",
        )
    if (layers := len(dmrs.ports)) > 2:
        raise SettingError(f"transform precoding carries 1 or 2, not {layers}", "layers")
    for key, needed in (("type", 1), ("cdm_groups_without_data", 2), ("n_scid", 0)):
        if (value := getattr(dmrs, key)) != needed:
            raise SettingError(f"transform precoding needs {needed}, not {value}", "dmrs", key)
    if dmrs.n_id > 1007:
        raise SettingError(
            f"transform precoding allows up to 1007, not {dmrs.n_id}", "dmrs", "n_id"
        )


def _check_codebook(sent: SharedChannel, ports: int) -> None:
    if ports < (layers := len(sent.dmrs.ports)):
        raise SettingError(f"{ports} cannot carry {layers} layers", "antenna_ports")
    if sent.tpmi >= (count := len(sent.codebook)):
        remedy = f"choose from 0 to {count - 1}" if count else "set antenna_ports to 2 or 4"
        raise SettingError(
            f"{layers} layer(s) on {ports} port(s) have no TPMI {sent.tpmi}; {remedy}", "tpmi"
        )
