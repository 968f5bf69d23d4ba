# Pilots on top of the data against the best DM-RS pattern, at equal energy, on the NR uplink at
# 3.5 GHz. Each receiver has its best MCS, and its best share or pattern (docs/pilots.md).
trials:
  min: 8
  max: 100
  precision: 0.04
  metric: spectral_efficiency
  best_of: &settings [nr.mcs, nr.dmrs.additional_position]
metrics: [spectral_efficiency]
snr_db: 15
nr: {spacing_khz: 15, prbs: 6, layers: 2}
ofdm: {carrier_hz: 3.5e9}
antennas: {rx: 2}
channel: {profile: tdl_c, delay_spread_ns: 300}
receivers: {lmmse: {}, turbo: {}}
sweep:
  channel.speed_kmh: [120, 500, 1000]
  frame.superimposed: [0, 0.1, 0.2]
  nr.dmrs.additional_position: [0, 1, 2, 3]
  nr.mcs: 5:2:19
plots:
  - {y: spectral_efficiency, x: channel.speed_kmh, best_of: *settings, receivers: turbo}
  - {y: spectral_efficiency, x: channel.speed_kmh, best_of: *settings, receivers: lmmse}
