# Figure 11: BER against speed with four CFOs, beside the classical one-coefficient filter.
trials: 16
ofdm: {subcarriers: 128, cyclic_prefix: 16, sample_rate_hz: 2e6, modulation: qpsk, carrier_hz: 5e9}
antennas: {tx: 2, rx: 2}
frame: {symbols: 150, warmup_symbols: 50, pilot_spacing: 4}
channel: {profile: urban4}
cfo: {value: [[0.1, 0.07], [-0.1, -0.05]], phase: per_symbol}
ebn0_db: 20
receivers:
  EKF: {estimator: bem_ekf}
  EKF, from the prediction: {estimator: bem_ekf, final_detection: false}
  classical: {estimator: bem_ekf, bem_size: 1}
  perfect: {estimator: perfect}
sweep:
  channel.speed_kmh: [30, 75, 120, 180, 240, 300]
plots:
  - {y: ber}
