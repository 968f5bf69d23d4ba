# Two 2x2 uplink users, each with a drifting CFO: one training symbol, then semi-blind tracking.
seed: 1
trials: 64
ofdm: {subcarriers: 128, cyclic_prefix: 16, modulation: qpsk}
antennas: {tx: 2, rx: 2}
users: {count: 2, subcarriers: 32, assignment: random}
frame: {symbols: 10, training_symbols: 1, pilots: 8}
channel:
  profile: {delays_samples: [0, 1, 2, 3, 4], powers_db: [-2.510, -5.986, -9.462, -12.933, -16.402]}
  fading: gauss_markov
  fdT: 0.001
cfo: {max: 0.1, drift: {memory: 0.9999, variance: 1.0e-5}}
receivers:
  schmidt_ekf: {estimator: schmidt_ekf, detector: qrd_m}
  sk_apf: {estimator: sk_apf, particles: 40, detector: qrd_m}
  joint_ekf: {estimator: joint_ekf, detector: qrd_m, cancellation: true}
  ideal: {estimator: perfect, detector: qrd_m}
sweep:
  snr_db: [8, 11, 14, 17, 20, 23]
