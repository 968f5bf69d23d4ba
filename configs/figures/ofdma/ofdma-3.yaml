# Figure 3: channel error of the four weak users, when user 0 is 7 dB stronger.
trials: 12
ofdm: {subcarriers: 128, cyclic_prefix: 16}
antennas: {tx: 4, rx: 4}
users: {count: 5, subcarriers: 12, powers_db: [6.99, 0, 0, 0, 0]}
frame: {symbols: 30, training_symbols: 30, warmup_symbols: 20}
channel:
  profile: {delays_samples: [0, 1], powers_db: [-2.218, -3.979]}
  fading: gauss_markov
  fdT: 0.001
cfo: {max: 0.2, drift: {memory: 0.9999, variance: 1.0e-5}}
snr_db: 20
receivers: # as published, unless the label says otherwise
  SEKF: {estimator: schmidt_ekf, as_published: true}
  SK-APF, 4 particles: {estimator: sk_apf, as_published: true, particles: 4, first_grid_points: 21}
  SK-APF, 12 particles: {estimator: sk_apf, as_published: true, particles: 12, first_grid_points: 21}
  default SK-APF, 12: {estimator: sk_apf, particles: 12, first_grid_points: 21}
  default SEKF: {estimator: schmidt_ekf}
  joint EKF, default: {estimator: joint_ekf}
traces: [mse_gain_by_symbol_by_user, mae_cfo_by_symbol_by_user]
plots:
  - y: mse_gain_by_symbol_by_user
    where: {user: [1, 2, 3, 4]}
    average: user
    title: The four weak users
