# Figure 5: frequency response MSE against SNR, 2x1, with eight paths and sixteen pilots.
trials: 48
ofdm: {subcarriers: 64, cyclic_prefix: 16, modulation: qpsk}
antennas: {tx: 2, rx: 1}
frame: {symbols: 100, pilots: 16, pilot_sequence: orthogonal}
channel:
  profile: {delays_samples: [0, 1, 2, 3, 4, 5, 6, 7], powers_db: [0, 0, 0, 0, 0, 0, 0, 0]}
  fading: birth_death
  birth: 0.02
  death: 0.02
  memory: 0.999
receivers:
  LS: {estimator: ls}
  naive KF: {estimator: kalman, naive: true}
  matched KF: {estimator: kalman}
  RBPF-1: {estimator: rbpf, as_published: true, proposal: one_change}
  RBPF: {estimator: rbpf, as_published: true}
  complete CSI: {estimator: perfect, detector: ml}
bounds: [pcrlb]
sweep:
  ebn0_db: 0:5:30 # with QPSK from two antennas, this is the paper's SNR
plots:
  - y: mse_channel
    x_label: SNR for each transmitter (dB)
