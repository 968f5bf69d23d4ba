# OTFS with the literature's pilot, on the link of waveforms_efficiency.yaml: one impulse in a
# guard, read by a threshold or by turbo. The guard and the boost are charged.
trials:
  min: 8
  max: 128
  precision: 0.03
  metric: spectral_efficiency
  best_of: &settings [ofdm.modulation, code.rate, frame.embedded_pilot.guard, frame.embedded_pilot.boost_db]
metrics: [spectral_efficiency]
ofdm: {subcarriers: 128, cyclic_prefix: 9, sample_rate_hz: 1.92e6, carrier_hz: 3.5e9, spreading: otfs}
frame: {symbols: 14}
channel: {profile: eva, speed_kmh: 430}
receivers: {threshold: {}, turbo: {}}
sweep:
  snr_db: [8, 16]
  ofdm.modulation: [qpsk, 16qam]
  code.rate: [0.55, 0.65, 0.75, 0.85]
  frame.embedded_pilot.guard: [5, 9, 14]
  frame.embedded_pilot.boost_db: [21, 24]
plots:
  - {y: spectral_efficiency, x: snr_db, best_of: *settings}
