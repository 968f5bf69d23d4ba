# Figure 8: BER when the receiver's delays have Gaussian errors.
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
  receivers.EM.assume.delay_std_samples: [0, 0.1, 0.2, 0.3]
plots:
  - {y: ber, where: {frame.pilots: 16}, title: 16 pilots}
  - {y: ber, where: {frame.pilots: 8}, title: 8 pilots}
