# The four waveforms of waveforms_rate.yaml, each at its best modulation, code rate and pilots:
# a comb on three symbols, or a sparser one on all.
trials:
  min: 8
  max: 128
  precision: 0.03
  metric: spectral_efficiency
  best_of: &settings [ofdm.modulation, code.rate, frame]
metrics: [spectral_efficiency]
ofdm: {subcarriers: 128, cyclic_prefix: 9, sample_rate_hz: 1.92e6, carrier_hz: 3.5e9}
frame: {symbols: 14}
channel: {profile: eva, speed_kmh: 430}
receivers: {turbo: {}}
sweep:
  ofdm.spreading: [none, dft, otfs, afdm]
  snr_db: [8, 16]
  ofdm.modulation: [qpsk, 16qam, 64qam]
  code.rate: [0.45, 0.55, 0.75, 0.85]
  frame:
    - {pilot_spacing: 6, pilot_symbols: [2, 7, 11]}
    - {pilot_spacing: 24, pilot_shift: 7}
plots:
  - {y: spectral_efficiency, x: snr_db, best_of: *settings}
