# Figure 9: BER when the receiver's Doppler frequency has a Gaussian error.
trials: 64
ofdm: {subcarriers: 128, cyclic_prefix: 16, sample_rate_hz: 1.25e6, modulation: qpsk}
frame: {symbols: 40, training_symbols: 2}
channel: {profile: itu_veh_a, fdT: 0.1}
cfo: {value: 0.35, phase: per_symbol}
receivers:
  EM: {estimator: em}
sweep:
  frame.pilots: [16, 8]
  ebn0_db: [0, 10, 20, 30]
  receivers.EM.assume.fdT_std: [0, 0.01, 0.02, 0.05]
plots:
  - {y: ber, where: {frame.pilots: 16}, title: 16 pilots}
  - {y: ber, where: {frame.pilots: 8}, title: 8 pilots}
