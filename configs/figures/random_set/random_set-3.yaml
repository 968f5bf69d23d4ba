# Figure 3: frequency response MSE against SNR, 2x2, with four paths that appear and vanish.
trials: 48
ofdm: {subcarriers: 64, cyclic_prefix: 16, modulation: qpsk}
antennas: {tx: 2, rx: 2}
frame: {symbols: 100, pilots: 8, pilot_sequence: orthogonal}
channel:
  profile: {delays_samples: [0, 1, 2, 3], powers_db: [0, 0, 0, 0]}
  fading: birth_death
  birth: 0.02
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
  channel.death: [0.02, 0.005] # the paper's value is lost
  ebn0_db: 0:5:30 # with QPSK from two antennas, this is the paper's SNR
plots:
  - y: mse_channel
    x_label: SNR for each transmitter (dB)
    where: {channel.death: 0.02}
    title: Death probability 0.02
  - y: mse_channel
    x_label: SNR for each transmitter (dB)
    where: {channel.death: 0.005}
    title: Death probability 0.005
