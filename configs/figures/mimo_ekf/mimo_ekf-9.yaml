# Figure 9: path gain error against the number of coefficients, for three bases.
trials: 8
ofdm: {subcarriers: 128, cyclic_prefix: 16, sample_rate_hz: 2e6, modulation: qpsk}
antennas: {tx: 2, rx: 2}
channel: {profile: gsm_tu6, fdT: 0.1}
cfo: {value: 0.1, phase: per_symbol}
frame: {symbols: 60, training_symbols: 5, warmup_symbols: 10, pilot_spacing: 4}
receivers:
  EKF: {estimator: bem_ekf}
sweep:
  ebn0_db: [10, 20]
  receivers.EKF.bem: [poly, gce, dkl]
  receivers.EKF.bem_size: [2, 3, 4]
  receivers.EKF.as_published: [true, false]
plots:
  - y: mse_gain
    x: receivers.EKF.bem_size
    where: {ebn0_db: 10, receivers.EKF.as_published: true}
    title: As published, Eb/N0 10 dB
  - y: mse_gain
    x: receivers.EKF.bem_size
    where: {ebn0_db: 10, receivers.EKF.as_published: false}
    title: Default, Eb/N0 10 dB
  - y: mse_gain
    x: receivers.EKF.bem_size
    where: {ebn0_db: 20, receivers.EKF.as_published: true}
    title: As published, Eb/N0 20 dB
  - y: mse_gain
    x: receivers.EKF.bem_size
    where: {ebn0_db: 20, receivers.EKF.as_published: false}
    title: Default, Eb/N0 20 dB
