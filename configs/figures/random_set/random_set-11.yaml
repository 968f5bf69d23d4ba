# Figure 11: frequency response MSE against SNR with fractional, drifting delays.
trials: 16
ofdm: {subcarriers: 64, cyclic_prefix: 16, modulation: qpsk}
antennas: {tx: 2, rx: 1}
frame: {symbols: 60, warmup_symbols: 20, pilots: 8, pilot_sequence: orthogonal}
channel:
  profile: {delays_samples: [0, 1, 2, 3], powers_db: [0, 0, 0, 0]}
  fading: birth_death
  birth: 0.02
  death: 0.02
  memory: 0.999
  delay_drift: 0.01
receivers:
  LS: {estimator: ls, detector: none}
  grid KF: {estimator: kalman, detector: none}
  RBPF as published, 500 particles: {estimator: rbpf, as_published: true, particles: 500, detector: none}
  guided RBPF, 100 particles: {estimator: rbpf, proposal: guided, particles: 100, detector: none}
bounds: [pcrlb]
sweep:
  ebn0_db: 0:10:30 # with QPSK from two antennas, this is the paper's SNR
plots:
  - y: mse_channel
    x_label: SNR for each transmitter (dB)
