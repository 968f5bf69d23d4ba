# How much data does each receiver carry at each speed, at its best MCS, spacing and DM-RS pattern?
# The NR uplink at 3.5 GHz and 18 dB, with two layers on two antennas. All receivers have the same
# detector and decoder. Half an hour on two cores; with `--set trials=2`, a minute or two.
trials:
  min: 32  # with fewer, a lucky higher MCS can put the best one out of the race
  max: 800
  precision: 0.02
  metric: spectral_efficiency
  best_of: &settings [nr.mcs, nr.spacing_khz, nr.dmrs.additional_position]
metrics: [spectral_efficiency, bler]
snr_db: 18
nr: {prbs: 12, layers: 2}
ofdm: {carrier_hz: 3.5e9}
antennas: {rx: 2}
channel: {profile: tdl_c, delay_spread_ns: 300}
cfo: {value_hz: 1500}
receivers:
  turbo: {}
  turbo, pilots only: {estimator: turbo, iterations: 0}
  soft_ekf: {}
  lmmse: {}
  perfect: {}
sweep:
  channel.speed_kmh: [120, 300, 500, 1000, 1500]
  nr.mcs: 17:22
  nr.spacing_khz: [30, 60]
  nr.dmrs.additional_position: [0, 1, 2, 3]
plots:
  - {y: spectral_efficiency, x: channel.speed_kmh, best_of: *settings}
