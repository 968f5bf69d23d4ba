# Figure 10: BER when the receiver models too few or too many of the six paths.
trials: 64
ofdm: {subcarriers: 128, cyclic_prefix: 16, sample_rate_hz: 1.25e6, modulation: qpsk}
frame: {symbols: 16, training_symbols: 2, pilots: 16}
channel: {profile: itu_veh_a, fdT: 0.1}
cfo: {value: 0.35, phase: per_symbol}
receivers:
  EM: {estimator: em}
sweep:
  ebn0_db: 0:10:30
  receivers.EM.assume.paths: [4, 5, 6, 7, 8]
  receivers.EM.as_published: [true, false]
plots:
  - y: ber
    where: {receivers.EM.as_published: true}
    title: As published
  - y: ber
    where: {receivers.EM.as_published: false}
    title: Default
