# 2x2 QPSK over paths that appear and vanish: the random-set particle filter against LS and Kalman.
seed: 1
trials: 16
ofdm: {subcarriers: 64, cyclic_prefix: 16, modulation: qpsk}
antennas: {tx: 2, rx: 2}
frame: {symbols: 100, pilots: 8, pilot_sequence: orthogonal}
channel:
  profile: {delays_samples: [0, 1, 2, 3], powers_db: [0, 0, 0, 0]}
  fading: birth_death
  birth: 0.02
  death: 0.02
  memory: 0.999
receivers:
  ls: {estimator: ls}
  kalman: {estimator: kalman}
  rbpf: {estimator: rbpf, particles: 100}
  ideal: {estimator: perfect, detector: ml}
bounds: [pcrlb]
sweep:
  snr_db: [3, 8, 13, 18, 23, 28, 33]
