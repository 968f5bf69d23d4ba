"""What is reported of each frame."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class DecodedFrame:
    """An 802.11 packet or an NR slot. Samples are the recording's own."""

    start_sample: int  # of the packet's short training, or of the slot
    snr_db: float
    cfo_hz: float
    doppler_hz: float  # the maximum shift; NaN if the frame does not resolve it
    crc_ok: bool
    payload: bytes = field(repr=False)  # a PSDU with its FCS, or a block with its first bit highest
    sample_count: int
    clock_ppm: float  # by how much the recording's clock is fast; NaN if it is not resolved
    mcs: int | None = None  # of a packet
    slot: int | None = None  # the number of a slot within its radio frame
    user: str | None = None  # its label in `users.each`
