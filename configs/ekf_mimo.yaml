# 2x2 QPSK at high speed with a shared CFO: the extended Kalman filter against perfect knowledge.
seed: 1
trials: 16
ofdm: {subcarriers: 128, cyclic_prefix: 16, sample_rate_hz: 2e6, modulation: qpsk}
antennas: {tx: 2, rx: 2}
frame: {symbols: 200, training_symbols: 0, warmup_symbols: 50, pilot_spacing: 4}
channel: {profile: gsm_tu6, fading: jakes, fdT: 0.1}
cfo: {value: 0.1, phase: per_symbol}
receivers:
  ekf: {estimator: bem_ekf, bem: gce, bem_size: 3, detector: qr}
  ideal: {estimator: perfect, detector: qr}
sweep:
  ebn0_db: [0, 5, 10, 15, 20, 25, 30]
