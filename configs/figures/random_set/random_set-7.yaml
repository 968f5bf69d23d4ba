# Figure 7: one link's path gains with scripted lifetimes, true and by the particle filter.
trials: 1
ofdm: {subcarriers: 64, cyclic_prefix: 16, modulation: qpsk}
antennas: {tx: 2, rx: 2}
frame: {symbols: 100, pilots: 8, pilot_sequence: orthogonal}
channel:
  profile: {delays_samples: [0, 1, 2, 3], powers_db: [0, 0, 0, 0]}
  fading: birth_death
  birth: 0.02
  death: 0.02
  memory: 0.999
  lifetimes:
    - [[0, 60], [20, 80], [40, 100], []]
    - [[0, 30], [10, 70], [50, 100], [65, 90]]
ebn0_db: 20 # with QPSK from two antennas, this is the paper's SNR
receivers:
  RBPF: {estimator: rbpf, as_published: true, detector: none}
  LS: {estimator: ls, detector: none}
  naive KF: {estimator: kalman, naive: true, detector: none}
traces: [trajectories]
plots:
  - {y: [gain_real, true_gain_real], receivers: RBPF, where: {path: 0}, trial: 0, title: Path 0}
  - {y: [gain_real, true_gain_real], receivers: RBPF, where: {path: 1}, trial: 0, title: Path 1}
  - {y: [gain_real, true_gain_real], receivers: RBPF, where: {path: 2}, trial: 0, title: Path 2}
  - {y: [gain_real, true_gain_real], receivers: RBPF, where: {path: 3}, trial: 0, title: Path 3}
