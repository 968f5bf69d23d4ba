# Figure 1: gain and CFO errors against SNR, for one to three iterations.
trials: 24
ofdm: {subcarriers: 128, cyclic_prefix: 16, sample_rate_hz: 2e6, modulation: qpsk}
antennas: {tx: 1, rx: 1}
frame: {symbols: 70, training_symbols: 5, warmup_symbols: 10, pilot_spacing: 4}
channel: {profile: gsm_tu6, fdT: 0.1}
cfo: {value: 0.1, phase: per_symbol}
receivers: # an iteration is a detection and then an update
  1 iteration: &paper {estimator: bem_ekf, as_published: true, final_detection: false}
  2 iterations: {<<: *paper, iterations: 2}
  3 iterations: {<<: *paper, iterations: 3}
  data aided: {estimator: bem_ekf, as_published: true, data_aided: true, detector: none}
  default EKF: {estimator: bem_ekf}
  perfect: {estimator: perfect, detector: qr}
sweep:
  snr_db: 0:5:40
plots:
  - {y: mse_gain}
  - {y: mse_cfo}
