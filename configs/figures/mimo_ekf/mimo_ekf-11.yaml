# Figure 11: BER against speed with four CFOs, beside the classical one-coefficient filter.
trials: 16
ofdm: {subcarriers: 128, cyclic_prefix: 16, sample_rate_hz: 2e6, modulation: qpsk, carrier_hz: 5e9}
antennas: {tx: 2, rx: 2}
frame: {symbols: 50, training_symbols: 5, warmup_symbols: 10, pilot_spacing: 4}
channel: {profile: urban4}
cfo: {value: [[0.1, 0.07], [-0.1, -0.05]], phase: per_symbol}
ebn0_db: 20
receivers:
  EKF as published: {estimator: bem_ekf, as_published: true}
  the same, from the prediction: {estimator: bem_ekf, as_published: true, final_detection: false}
  default EKF: {estimator: bem_ekf}
  classical: {estimator: bem_ekf, bem_size: 1, pilots_first: true}
  pilots only: {estimator: ls, detector: qr, cfo_correction: false}
  perfect: {estimator: perfect, detector: qr}
sweep:
  channel.speed_kmh: [30, 90, 150, 225, 300]
plots:
  - {y: ber}
