# Figure 3: the CFO estimate converging, data aided, for three values of the filter's memory.
trials: 16
ofdm: {subcarriers: 128, cyclic_prefix: 16, sample_rate_hz: 2e6, modulation: qpsk}
antennas: {tx: 2, rx: 2}
frame: {symbols: 30, pilot_spacing: 4}
channel: {profile: gsm_tu6, fdT: 0.1}
cfo: {value: 0.1, phase: per_symbol}
ebn0_db: 20
receivers:
  EKF: {estimator: bem_ekf, bem_size: 4, data_aided: true, detector: none}
sweep:
  receivers.EKF.cfo_memory: [0.99, 0.999, 0.9999]
  receivers.EKF.as_published: [true, false]
traces: [trajectories]
plots:
  - y: [cfo, true_cfo]
    where: {receivers.EKF.as_published: true}
    title: As published
  - y: [cfo, true_cfo]
    where: {receivers.EKF.as_published: false}
    title: Default
