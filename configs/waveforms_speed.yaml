# The four waveforms of waveforms_rate.yaml against the speed, with 16-QAM at rate 3/4. Each has
# the better of two pilot patterns of about equal cost: three whole symbols, or a comb in all.
find: {bler: 0.1, within_db: 0.4}
trials: 400
metrics: [bler]
ofdm: {subcarriers: 128, cyclic_prefix: 9, sample_rate_hz: 1.92e6, carrier_hz: 3.5e9, modulation: 16qam}
frame: {symbols: 14}
channel: {profile: eva}
code: {rate: 0.75}
receivers: {perfect: {}, turbo: {}}
sweep:
  ofdm.spreading: [none, dft, otfs, afdm]
  channel.speed_kmh: [30, 430, 900]
  frame: [{pilot_spacing: 1, pilot_symbols: [2, 7, 11]}, {pilot_spacing: 5}]
  snr_db: 10:1:26
plots:
  - {y: required_snr_db, x: channel.speed_kmh, receivers: perfect, best_of: frame, title: Channel known}
  - {y: required_snr_db, x: channel.speed_kmh, receivers: turbo, best_of: frame, title: Channel learnt}
