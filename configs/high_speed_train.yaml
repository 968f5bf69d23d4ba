# Every receiver against speed: 2x2 QPSK at 3.5 GHz, 3GPP TDL-A, and a real oscillator.
# It takes about seven minutes on two cores, mostly for the filters that track all 23 paths.
trials: {min: 16, max: 400, precision: 0.4}
ebn0_db: 20
ofdm: {subcarriers: 128, cyclic_prefix: 16, sample_rate_hz: 1.92e6, carrier_hz: 3.5e9}
antennas: {tx: 2, rx: 2}
frame: {symbols: 28, training_symbols: 2, pilot_spacing: 4}
channel: {profile: tdl_a, delay_spread_ns: 300}
cfo: {value: 0.1, phase: continuous}
receivers:
  soft_ekf: {estimator: soft_ekf}
  bem_ekf + qr: {estimator: bem_ekf}
  em + qr: {estimator: em}
  map + qr: {estimator: map}
  joint_ekf + soft_ic: {estimator: joint_ekf}
  schmidt_ekf + qrd_m: {estimator: schmidt_ekf, cancellation: true}
  sk_apf + qrd_m: {estimator: sk_apf, cancellation: true}
  kalman + ml: {estimator: kalman}
  lmmse + ml: {estimator: lmmse, detector: ml}
  ls + lmmse: {estimator: ls, detector: lmmse}
  perfect + qr: {estimator: perfect}
bounds: [matched_filter]
sweep:
  channel.speed_kmh: [50, 150, 250, 350, 500]
plots:
  - {y: ber}
