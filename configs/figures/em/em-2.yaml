# Figure 2: the Q function of one trial, after several numbers of iterations.
trials: 1
ofdm: {subcarriers: 128, cyclic_prefix: 16, sample_rate_hz: 1.25e6, modulation: qpsk}
frame: {symbols: 2, training_symbols: 2}
channel: {profile: itu_veh_a, fdT: 0.1}
cfo: {value: 0.35, phase: per_symbol}
ebn0_db: 20
receivers:
  EM: {estimator: em, as_published: true, iterations: 30, cfo_range: 0.6}
traces: [q_function]
plots:
  - {y: q_function, x: candidate_cfo, where: {iteration: [0, 2, 5, 10, 30]}, trial: 0}
