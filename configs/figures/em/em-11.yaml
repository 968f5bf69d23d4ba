# Figure 11: BER against speed, beside an EKF that takes the taps as constant over a symbol.
trials: 64
ofdm: {subcarriers: 128, cyclic_prefix: 16, sample_rate_hz: 1e6, modulation: qpsk, carrier_hz: 2.4e9}
frame: {symbols: 50, training_symbols: 2, pilots: 16}
channel: {profile: urban4}
cfo: {value: 0.35, phase: per_symbol}
ebn0_db: 20
receivers:
  EM as published: {estimator: em, as_published: true}
  default EM: {estimator: em}
  classical EKF: {estimator: bem_ekf, bem_size: 1, pilots_first: true, acquisition: em}
  perfect: {estimator: perfect, detector: qr}
sweep:
  channel.speed_kmh: [30, 90, 150, 225, 300]
plots:
  - {y: ber}
