# Figure 1: the mean CFO estimate against the iteration, for three Doppler frequencies.
trials: 100
ofdm: {subcarriers: 128, cyclic_prefix: 16, sample_rate_hz: 1.25e6, modulation: qpsk}
frame: {symbols: 2, training_symbols: 2}
channel: {profile: itu_veh_a}
cfo: {value: 0.35, phase: per_symbol}
ebn0_db: 20
receivers:
  EM: {estimator: em, as_published: true, iterations: 100}
sweep:
  channel.fdT: [0.05, 0.1, 0.15]
traces: [cfo_by_iteration]
plots:
  - {y: cfo_by_iteration}
