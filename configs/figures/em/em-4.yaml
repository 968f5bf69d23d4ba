# Figure 4: the hybrid Cramér-Rao bound against the number of known symbols.
trials: 8
ofdm: {subcarriers: 128, cyclic_prefix: 16, sample_rate_hz: 1.25e6, modulation: qpsk}
channel: {profile: itu_veh_a, fdT: 0.1}
cfo: {value: 0.35, phase: per_symbol}
receivers: {}
bounds: [hcrb]
sweep:
  ebn0_db: [0, 10, 20, 30]
  frame.symbols: [2, 3, 5, 10, 20, 30, 40, 50]
plots:
  - {y: mse_gain, x: frame.symbols, title: Lower bound (HCRB) on the gains}
  - {y: mse_cfo, x: frame.symbols, title: Lower bound (HCRB) on the CFO}
