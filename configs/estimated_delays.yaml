# How much training MDL and ESPRIT need: BER with known delays, estimated ones, and plain taps.
trials: 24
ofdm: {subcarriers: 128, cyclic_prefix: 16, sample_rate_hz: 1.25e6, modulation: qpsk}
frame: {symbols: 45, warmup_symbols: 20, pilots: 16}
channel: {profile: itu_veh_a, fdT: 0.1}
cfo: {value: 0.35}
receivers:
  known: {estimator: em}
  estimated: {estimator: em, assume: {delays: estimated}}
  taps: {estimator: em, assume: {delays: taps}}
sweep:
  ebn0_db: [10, 20, 30]
  frame.training_symbols: [2, 5, 10, 20]
plots:
  - {y: ber, where: {ebn0_db: 10}, x: frame.training_symbols, title: 10 dB}
  - {y: ber, where: {ebn0_db: 20}, x: frame.training_symbols, title: 20 dB}
  - {y: ber, where: {ebn0_db: 30}, x: frame.training_symbols, title: 30 dB}
