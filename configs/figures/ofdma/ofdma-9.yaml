# Figure 9: semi-blind BER of four 4x4 users, who fill the band.
trials: {min: 8, max: 24, precision: 0.5}
ofdm: {subcarriers: 128, cyclic_prefix: 16, modulation: qpsk}
antennas: {tx: 4, rx: 4}
users: {count: 4, subcarriers: 32}
frame: {symbols: 10, training_symbols: 1, pilots: 4}
channel:
  profile: {delays_samples: [0, 1, 2, 3, 4], powers_db: [-2.510, -5.986, -9.462, -12.933, -16.402]}
  fading: gauss_markov
  fdT: 0.001
cfo: {drift: {memory: 0.9999, variance: 1.0e-5}}
receivers: # as published, unless the label says otherwise
  SK-APF, 40 particles: {estimator: sk_apf, as_published: true, particles: 40}
  SK-APF, 100 particles: {estimator: sk_apf, as_published: true, particles: 100}
  default SK-APF, 40: {estimator: sk_apf, particles: 40}
  default joint EKF, cancelling: {estimator: joint_ekf, detector: qrd_m, cancellation: true}
  ideal: {estimator: perfect, detector: qrd_m}
sweep:
  cfo.max: [0.1, 0.03] # the paper gives no range
  snr_db: [14, 18, 22]
plots:
  - {y: ber, where: {cfo.max: 0.1}, title: CFOs within 0.1}
  - {y: ber, where: {cfo.max: 0.03}, title: CFOs within 0.03}
