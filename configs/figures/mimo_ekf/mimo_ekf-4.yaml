# Figure 4: CFO error against the filter's memory.
trials: 6
ofdm: {subcarriers: 128, cyclic_prefix: 16, sample_rate_hz: 2e6, modulation: qpsk}
antennas: {tx: 2, rx: 2}
channel: {profile: gsm_tu6, fdT: 0.1}
cfo: {value: 0.1, phase: per_symbol}
frame: {symbols: 140, training_symbols: 5, warmup_symbols: 80, pilot_spacing: 4}
receivers:
  EKF: {estimator: bem_ekf, bem_size: 4}
sweep:
  ebn0_db: [5, 15, 25]
  receivers.EKF.cfo_memory: [0.99, 0.999, 0.9999]
  receivers.EKF.as_published: [true, false]
plots:
  - y: mse_cfo
    x: receivers.EKF.cfo_memory
    where: {receivers.EKF.as_published: true}
    title: As published
  - y: mse_cfo
    x: receivers.EKF.cfo_memory
    where: {receivers.EKF.as_published: false}
    title: Default
