# Figure 1: gain and CFO errors against SNR, for one to three iterations.
trials: 24
ofdm: {subcarriers: 128, cyclic_prefix: 16, sample_rate_hz: 2e6, modulation: qpsk}
antennas: {tx: 1, rx: 1}
frame: {symbols: 150, warmup_symbols: 50, pilot_spacing: 4}
channel: {profile: gsm_tu6, fdT: 0.1}
cfo: {value: 0.1, phase: per_symbol}
receivers:
  1 iteration: {estimator: bem_ekf, iterations: 1}
  2 iterations: {estimator: bem_ekf, iterations: 2}
  3 iterations: {estimator: bem_ekf, iterations: 3}
  data aided: {estimator: bem_ekf, data_aided: true, detector: none}
  perfect: {estimator: perfect}
sweep:
  snr_db: 0:5:30
plots:
  - {y: mse_gain}
  - {y: mse_cfo}
