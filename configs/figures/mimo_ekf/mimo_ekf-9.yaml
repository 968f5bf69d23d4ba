# Figure 9: path gain error against the number of coefficients, for three bases.
trials: 8
ofdm: {subcarriers: 128, cyclic_prefix: 16, sample_rate_hz: 2e6, modulation: qpsk}
antennas: {tx: 2, rx: 2}
frame: {symbols: 150, warmup_symbols: 50, pilot_spacing: 4}
channel: {profile: gsm_tu6, fdT: 0.1}
cfo: {value: 0.1, phase: per_symbol}
receivers:
  EKF: {estimator: bem_ekf}
sweep:
  ebn0_db: [10, 25]
  receivers.EKF.bem: [poly, gce, dkl]
  receivers.EKF.bem_size: [2, 3, 4, 5]
plots:
  - {y: mse_gain, x: receivers.EKF.bem_size, where: {ebn0_db: 10}, title: Eb/N0 10 dB}
  - {y: mse_gain, x: receivers.EKF.bem_size, where: {ebn0_db: 25}, title: Eb/N0 25 dB}
