# Figure 3: frequency response MSE against SNR, 2x2, with four paths that appear and vanish.
trials: 48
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
  LS: {estimator: ls}
  naive KF: {estimator: kalman, naive: true}
  matched KF: {estimator: kalman}
  RBPF-1: {estimator: rbpf, proposal: one_change}
  RBPF: {estimator: rbpf, proposal: optimal}
  complete CSI: {estimator: perfect, detector: ml}
bounds: [pcrlb]
sweep:
  snr_db: [3, 8, 13, 18, 23, 28, 33]
plots:
  - {y: mse_channel}
