# Figure 3: the acquisition range of the plain iteration, as mean trajectories for 26 CFOs.
trials: 100
ofdm: {subcarriers: 128, cyclic_prefix: 16, sample_rate_hz: 1.25e6, modulation: qpsk}
frame: {symbols: 2, training_symbols: 2}
channel: {profile: itu_veh_a, fdT: 0.15}
cfo: {phase: per_symbol}
ebn0_db: 20
receivers:
  EM: {estimator: em, as_published: true, iterations: 100}
sweep:
  cfo.value: -1.2:0.1:1.3
traces: [cfo_by_iteration]
plots:
  - {y: cfo_by_iteration}
