# Figure 6: path gain error against Eb/N0, after and before the update.
trials: 12
ofdm: {subcarriers: 128, cyclic_prefix: 16, sample_rate_hz: 2e6, modulation: qpsk}
antennas: {tx: 2, rx: 2}
channel: {profile: gsm_tu6, fdT: 0.1}
cfo: {value: 0.1, phase: per_symbol}
frame: {symbols: 60, training_symbols: 5, warmup_symbols: 10, pilot_spacing: 4}
receivers:
  EKF as published: &paper {estimator: bem_ekf, as_published: true, bem_size: 4}
  data aided: {<<: *paper, data_aided: true, detector: none}
  known CFO: {<<: *paper, known_cfo: true}
  known gains: {<<: *paper, known_gains: true}
  default EKF: {estimator: bem_ekf, bem_size: 4}
  perfect: {estimator: perfect, detector: qr}
sweep:
  ebn0_db: 0:5:30
plots:
  - {y: mse_gain, title: After the update}
  - {y: mse_gain_predicted, title: Predicted}
