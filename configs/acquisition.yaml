# Acquire a CFO of up to two subcarriers from two training symbols, then track and detect.
trials: 16
ofdm: {subcarriers: 128, cyclic_prefix: 16, sample_rate_hz: 1.25e6, modulation: qpsk}
frame: {symbols: 30, training_symbols: 2, pilot_spacing: 8}
channel: {profile: itu_veh_a, fdT: 0.1}
cfo: {max: 2}
receivers:
  em: {estimator: em}
  ekf: {estimator: bem_ekf, acquisition: map, cfo_memory: 0.9999}
  perfect: {estimator: perfect, detector: qr}
bounds: [hcrb, crb]
sweep:
  ebn0_db: 0:10:30
