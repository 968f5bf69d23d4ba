# Figure 6: path gain error against Eb/N0, after and before the update.
trials: 16
ofdm: {subcarriers: 128, cyclic_prefix: 16, sample_rate_hz: 2e6, modulation: qpsk}
antennas: {tx: 2, rx: 2}
frame: {symbols: 150, warmup_symbols: 50, pilot_spacing: 4}
channel: {profile: gsm_tu6, fdT: 0.1}
cfo: {value: 0.1, phase: per_symbol}
receivers:
  EKF: {estimator: bem_ekf, bem_size: 4}
  data aided: {estimator: bem_ekf, bem_size: 4, data_aided: true, detector: none}
  known CFO: {estimator: bem_ekf, bem_size: 4, known_cfo: true}
  known gains: {estimator: bem_ekf, bem_size: 4, known_gains: true}
  perfect: {estimator: perfect}
sweep:
  ebn0_db: 0:5:30
plots:
  - {y: [mse_gain, mse_gain_predicted]}
