"""The combinations of settings that the standard rules out. Keys are those of the `nr` section."""

from ofdmsim.errors import SettingError
from ofdmsim.standards.nr.dmrs import SLOT_SYMBOLS, Allocation, cdm_groups, usable_ports
from ofdmsim.standards.nr.pusch import Pusch
from ofdmsim.standards.nr.tables import schemes


def check_symbols(allocation: Allocation, mapping: str) -> None:
    """TS 38.214, table 6.1.2.1-1."""
    start, count = allocation.start_symbol, allocation.symbols
    if mapping == "a" and start:
        raise SettingError(
            f"mapping a starts at symbol 0, not {start}; use mapping b", "start_symbol"
        )
    if mapping == "a" and count < 4:
        raise SettingError(f"mapping a needs at least 4, not {count}; use mapping b", "symbols")
    if start + count > SLOT_SYMBOLS:
        raise SettingError(
            f"{count} symbols from symbol {start} do not fit in a slot of {SLOT_SYMBOLS}; set "
            f"symbols to at most {SLOT_SYMBOLS - start}",
            "start_symbol" if count == SLOT_SYMBOLS else "symbols",
        )


def check_dmrs(mapping: str, symbols: int, length: int, first: int, additional: int) -> None:
    """TS 38.211, 6.4.1.1.3."""
    if mapping == "b" and first != 2:
        raise SettingError(
            "mapping b has its first DM-RS on start_symbol; remove this key", "dmrs", "first_symbol"
        )
    if length == 2 and additional > 1:
        raise SettingError(
            f"a double DM-RS allows 0 or 1, not {additional}", "dmrs", "additional_position"
        )
    if additional == 3 and first == 3:
        raise SettingError("3 needs first_symbol 2", "dmrs", "additional_position")
    if length == 2 and symbols < (least := first + 2 if mapping == "a" else 5):
        raise SettingError(
            f"this double DM-RS needs at least {least} symbols, not {symbols}", "dmrs", "length"
        )


def choose_ports(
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


def check_pusch(pusch: Pusch) -> None:
    first, prbs = pusch.allocation.first_prb, pusch.allocation.prbs
    if first + prbs > pusch.carrier_prbs:
        raise SettingError(
            f"{prbs} PRBs from PRB {first} do not fit in a carrier of {pusch.carrier_prbs}",
            "first_prb" if prbs <= pusch.carrier_prbs else "carrier_prbs",
        )
    if pusch.mcs >= (count := len(schemes(pusch.mcs_table))):
        raise SettingError(
            f"table {pusch.mcs_table} has no MCS {pusch.mcs}; choose from 0 to {count - 1}", "mcs"
        )
    if pusch.slot >= pusch.slots_per_frame:
        raise SettingError(
            f"a radio frame at {pusch.spacing_khz} kHz has slots 0 to "
            f"{pusch.slots_per_frame - 1}, not {pusch.slot}",
            "slot",
        )
    if not pusch.data_cells_per_prb:
        raise SettingError(
            "the DM-RS leaves no cell for data; allocate more symbols, or lower "
            "dmrs.cdm_groups_without_data",
            "symbols",
        )
    if pusch.transmissions == 1 and not (chain := pusch.chain).decodable_at_once:
        raise SettingError(
            f"{pusch.mcs} puts {chain.payload_bits} bits and their checksums into "
            f"{chain.coded_bits} coded bits, which leaves too little parity to decode even without "
            "noise; lower it, allocate more, or allow more transmissions",
            "mcs",
        )
