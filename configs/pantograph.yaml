# Sparks from a pantograph hit one sample in 500, beside the four antennas of a train at 300 km/h.
# How much more SNR does each receiver need as they grow stronger?
find: {bler: 0.1, within_db: 1}
trials: 128
metrics: [bler]
nr: {spacing_khz: 30, prbs: 12, mcs: 16, dmrs: {additional_position: 2}}
ofdm: {carrier_hz: 1.9e9}
antennas: {rx: 4}
channel: {profile: tdl_c, delay_spread_ns: 300, speed_kmh: 300}
interferers:
  pantograph: {kind: impulses, share: 0.002, length_samples: 1}
receivers:
  turbo: {}
  lmmse + IRC: {estimator: lmmse}
  lmmse: {interference: ignored}
  perfect: {}
sweep:
  interferers.pantograph.inr_db: [10, 20, 30, 40]
  snr_db: 0:1:32
plots:
  - {y: required_snr_db, x: interferers.pantograph.inr_db, x_label: A spark's power over the noise (dB)}
