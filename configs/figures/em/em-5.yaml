# Figure 5: gain error of the forward pass, the smoother and MAP, beside the bound.
trials: 500
ofdm: {subcarriers: 128, cyclic_prefix: 16, sample_rate_hz: 1.25e6, modulation: qpsk}
channel: {profile: itu_veh_a, fdT: 0.1}
cfo: {value: 0.35, phase: per_symbol}
receivers: # with data_aided and no training, the whole frame is acquired from
  EM, smoothed: &paper {estimator: em, as_published: true, data_aided: true, detector: none}
  EM, forward: {<<: *paper, smoothing: false}
  default EM: {estimator: em, data_aided: true, detector: none}
  MAP: {estimator: map, data_aided: true, detector: none}
bounds: [hcrb, crb]
sweep:
  frame.symbols: [2, 5]
  ebn0_db: 0:5:30
plots:
  - {y: mse_gain, where: {frame.symbols: 2}, title: 2 known symbols}
  - {y: mse_gain, where: {frame.symbols: 5}, title: 5 known symbols}
