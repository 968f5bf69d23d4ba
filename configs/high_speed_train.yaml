# Estimators and detectors against speed, one change at a time: uncoded 2x2 QPSK at 3.5 GHz, on
# 3GPP EVA with a real oscillator. It takes under three minutes on two cores.
trials: {min: 16, max: 192, precision: 0.4}
ebn0_db: 20
ofdm: {subcarriers: 128, cyclic_prefix: 16, sample_rate_hz: 1.92e6, carrier_hz: 3.5e9}
antennas: {tx: 2, rx: 2}
frame: {symbols: 28, training_symbols: 2, pilot_spacing: 4}
channel: {profile: eva}
cfo: {value: 0.1, phase: continuous}
receivers:
  ls + soft_ic: {estimator: ls, detector: soft_ic}
  lmmse + soft_ic: {estimator: lmmse, detector: soft_ic}
  bem_ekf + soft_ic: {estimator: bem_ekf, detector: soft_ic}
  soft_ekf + soft_ic: {estimator: soft_ekf, detector: soft_ic}
  perfect + soft_ic: {estimator: perfect, detector: soft_ic}
  perfect + lmmse: {estimator: perfect, detector: lmmse}
  perfect + ml: {estimator: perfect, detector: ml}
  perfect + qr: {estimator: perfect, detector: qr}
bounds: [matched_filter]
sweep:
  channel.speed_kmh: [100, 300, 500, 750, 1000]
plots:
  - y: ber
    title: Estimators, with one detector
    receivers: [ls + soft_ic, lmmse + soft_ic, bem_ekf + soft_ic, soft_ekf + soft_ic, perfect + soft_ic]
  - y: ber
    title: Detectors, told the channel
    receivers: [perfect + lmmse, perfect + ml, perfect + qr, perfect + soft_ic, matched_filter]
