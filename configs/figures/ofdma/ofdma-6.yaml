# Figure 6: semi-blind CFO error over the frame.
trials: 128
ofdm: {subcarriers: 128, cyclic_prefix: 16, modulation: qpsk}
antennas: {tx: 2, rx: 2}
users: {count: 2, subcarriers: 32}
frame: {symbols: 10, training_symbols: 1, pilots: 8}
channel:
  profile: {delays_samples: [0, 1, 2, 3, 4], powers_db: [-2.510, -5.986, -9.462, -12.933, -16.402]}
  fading: gauss_markov
  fdT: 0.001
cfo: {max: 0.1, drift: {memory: 0.9999, variance: 1.0e-5}}
snr_db: 20
receivers: # as published, unless the label says otherwise
  SK-APF, 10 particles: {estimator: sk_apf, as_published: true, particles: 10}
  SK-APF, 40 particles: {estimator: sk_apf, as_published: true, particles: 40}
  default SK-APF, 40: {estimator: sk_apf, particles: 40}
  default joint EKF, cancelling: {estimator: joint_ekf, detector: qrd_m, cancellation: true}
traces: [mse_gain_by_symbol, mae_cfo_by_symbol]
plots:
  - {y: mae_cfo_by_symbol}
