"""The combinations of settings that the standard rules out. Keys are those of the `nr` section."""

from collections.abc import Mapping

from ofdmsim.errors import InapplicableError, SettingError
from ofdmsim.standards.nr.dmrs import MOST_PRBS, SLOT_SYMBOLS, Allocation, cdm_groups, usable_ports
from ofdmsim.standards.nr.shared_channel import SharedChannel

_UPLINK_ONLY = "belongs to the uplink; remove it, or set link to up"


def check_link(downlink: bool, given: Mapping[str, object]) -> None:
    """`given` holds the keys that only one link has."""
    for key, value in given.items():
        is_set, of_downlink = value is not None and value is not False, key == "max_layers"
        if is_set and of_downlink != downlink:
            if of_downlink:
                raise InapplicableError("belongs to the downlink; set link to down", key)
            raise SettingError(_UPLINK_ONLY, *key.split("."))


def check_symbols(downlink: bool, allocation: Allocation, mapping: str, first_dmrs: int) -> None:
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


def check_dmrs(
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


def check_shared_channel(sent: SharedChannel) -> None:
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
    if sent.transmissions == 1 and not (chain := sent.chain).decodable_at_once:
        raise SettingError(
            f"{sent.mcs} puts {chain.payload_bits} bits and their checksums into "
            f"{chain.coded_bits} coded bits, which leaves too little parity to decode even without "
            "noise; lower it, allocate more, or allow more transmissions",
            "mcs",
        )


def _check_transform_precoding(sent: SharedChannel) -> None:
    """TS 38.211, 6.3.1.4, and TS 38.214, 6.2.2. Two layers are beyond the standard."""
    dmrs, prbs = sent.dmrs, sent.allocation.prbs
    if not _has_small_factors(prbs):
        below = next(count for count in range(prbs, 0, -1) if _has_small_factors(count))
        above = [count for count in range(prbs, MOST_PRBS + 1) if _has_small_factors(count)][:1]
        raise SettingError(
            f"transform precoding needs a count with no prime factor above 5, not {prbs}; "
            f"use {' or '.join(map(str, [below, *above]))}",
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


def _has_small_factors(count: int) -> bool:
    """Whether a count of PRBs is 2^a 3^b 5^c."""
    return 30**8 % count == 0


def _check_codebook(sent: SharedChannel, ports: int) -> None:
    if ports < (layers := len(sent.dmrs.ports)):
        raise SettingError(f"{ports} cannot carry {layers} layers", "antenna_ports")
    if sent.tpmi >= (count := len(sent.codebook)):
        remedy = f"choose from 0 to {count - 1}" if count else "set antenna_ports to 2 or 4"
        raise SettingError(
            f"{layers} layer(s) on {ports} port(s) have no TPMI {sent.tpmi}; {remedy}", "tpmi"
        )
