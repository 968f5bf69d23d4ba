# Figure 3: channel error when user 0 is 7 dB stronger than the other four.
trials: 24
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
receivers:
  SEKF: {estimator: schmidt_ekf}
  SK-APF, 4 particles: {estimator: sk_apf, particles: 4, first_grid_points: 21}
  SK-APF, 12 particles: {estimator: sk_apf, particles: 12, first_grid_points: 21}
  joint EKF: {estimator: joint_ekf, detector: qrd_m}
traces: [mse_gain_by_symbol, mae_cfo_by_symbol]
plots:
  - {y: mse_gain_by_symbol, title: All five users}
  - {y: mse_gain_by_user, where: {user: [1, 2, 3, 4]}, title: "Weak users, symbols 20 to 29"}
