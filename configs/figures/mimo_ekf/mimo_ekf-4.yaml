# Figure 4: CFO error against the filter's memory.
trials: 8
ofdm: {subcarriers: 128, cyclic_prefix: 16, sample_rate_hz: 2e6, modulation: qpsk}
antennas: {tx: 2, rx: 2}
frame: {symbols: 250, warmup_symbols: 100, pilot_spacing: 4}
channel: {profile: gsm_tu6, fdT: 0.1}
cfo: {value: 0.1, phase: per_symbol}
receivers:
  EKF: {estimator: bem_ekf, bem_size: 4}
sweep:
  ebn0_db: [5, 15, 25]
  receivers.EKF.cfo_memory: [0.99, 0.995, 0.999, 0.9999]
plots:
  - {y: mse_cfo, x: receivers.EKF.cfo_memory}
