# Figure 9: BER when the receiver's Doppler frequency has a Gaussian error.
trials: 48
ofdm: {subcarriers: 128, cyclic_prefix: 16, sample_rate_hz: 1.25e6, modulation: qpsk}
frame: {symbols: 16, training_symbols: 2}
channel: {profile: itu_veh_a, fdT: 0.1}
cfo: {value: 0.35, phase: per_symbol}
receivers:
  EM: {estimator: em}
sweep:
  frame.pilots: [16, 8]
  ebn0_db: [5, 15, 25]
  receivers.EM.assume.fdT_std: [0, 0.01, 0.02, 0.05]
  receivers.EM.as_published: [true, false]
plots:
  - y: ber
    where: {frame.pilots: 16, receivers.EM.as_published: true}
    title: As published, 16 pilots
  - y: ber
    where: {frame.pilots: 16, receivers.EM.as_published: false}
    title: Default, 16 pilots
  - y: ber
    where: {frame.pilots: 8, receivers.EM.as_published: true}
    title: As published, 8 pilots
  - y: ber
    where: {frame.pilots: 8, receivers.EM.as_published: false}
    title: Default, 8 pilots
