# Figure 5: semi-blind BER of two 2x2 users, by pilots and particles.
trials: 48
ofdm: {subcarriers: 128, cyclic_prefix: 16, modulation: qpsk}
antennas: {tx: 2, rx: 2}
users: {count: 2, subcarriers: 32}
frame: {symbols: 10, training_symbols: 1, pilots: 8}
channel:
  profile: {delays_samples: [0, 1, 2, 3, 4], powers_db: [-2.510, -5.986, -9.462, -12.933, -16.402]}
  fading: gauss_markov
  fdT: 0.001
cfo: {drift: {memory: 0.9999, variance: 1.0e-5}}
receivers: # as published, unless the label says otherwise
  SK-APF, 10 particles: {estimator: sk_apf, as_published: true, particles: 10}
  SK-APF, 40 particles: {estimator: sk_apf, as_published: true, particles: 40}
  default SK-APF, 40: {estimator: sk_apf, particles: 40}
  default joint EKF, cancelling: {estimator: joint_ekf, detector: qrd_m, cancellation: true}
  ideal: {estimator: perfect, detector: qrd_m}
sweep:
  cfo.max: [0.1, 0.03] # the paper gives no range
  snr_db: [14, 17, 20, 23]
  frame.pilots: [4, 8]
plots:
  - {y: ber, where: {frame.pilots: 4, cfo.max: 0.1}, title: "4 pilots, CFOs within 0.1"}
  - {y: ber, where: {frame.pilots: 8, cfo.max: 0.1}, title: "8 pilots, CFOs within 0.1"}
  - {y: ber, where: {frame.pilots: 4, cfo.max: 0.03}, title: "4 pilots, CFOs within 0.03"}
  - {y: ber, where: {frame.pilots: 8, cfo.max: 0.03}, title: "8 pilots, CFOs within 0.03"}
