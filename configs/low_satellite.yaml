# The NR uplink to a satellite 600 km up, at 2 GHz, from a train at 300 km/h. The terminal corrects
# the satellite's own shift but for 0.1 ppm, and the correction lags behind a shift that changes by
# 0.27 ppm a second. The satellite is in sight under ntn_tdl_c, and hidden under ntn_tdl_a.
trials: 200
metrics: [bler]
nr: {prbs: 6, mcs: 5, dmrs: {additional_position: 2}}
ofdm: {carrier_hz: 2e9}
channel: {delay_spread_ns: 100, speed_kmh: 300}
cfo: {max: 0.014, ramp_hz_per_s: -540}
receivers:
  turbo: {}
  lmmse: {}
  perfect: {}
sweep:
  channel.profile: [ntn_tdl_c, ntn_tdl_a]
  snr_db: -4:2:10
plots:
  - {y: bler, x: snr_db, title: "Block errors, to a low satellite"}
