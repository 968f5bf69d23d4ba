# Figure 10: the particle filter's MSE against the conditional PCRLB, with scripted lifetimes.
trials: 100
ofdm: {subcarriers: 64, cyclic_prefix: 16, modulation: qpsk}
antennas: {tx: 2, rx: 1}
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
bounds: [pcrlb]
traces: [mse_channel_by_symbol]
plots:
  - {y: mse_channel_by_symbol, scale: linear}
