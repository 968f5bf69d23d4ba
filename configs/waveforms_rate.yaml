# OFDM, DFT-s-OFDM, OTFS and AFDM: the SNR that each needs against the code rate, with the channel
# known and learnt. QPSK on one antenna at 430 km/h, which is fdT 0.1. All have the same pilots,
# energy, code and channels. See docs/waveforms.md.
find: {bler: 0.1, within_db: 0.4}
trials: 400
metrics: [bler]
ofdm: {subcarriers: 128, cyclic_prefix: 9, sample_rate_hz: 1.92e6, carrier_hz: 3.5e9}
frame: {symbols: 14, pilot_spacing: 1, pilot_symbols: [2, 7, 11]}
channel: {profile: eva, speed_kmh: 430}
receivers: {perfect: {}, turbo: {}}
sweep:
  ofdm.spreading: [none, dft, otfs, afdm]
  code.rate: [0.3, 0.5, 0.7, 0.85]
  snr_db: -1:1:18
plots:
  - {y: required_snr_db, x: code.rate, receivers: perfect, title: Channel known}
  - {y: required_snr_db, x: code.rate, receivers: turbo, title: Channel learnt}
