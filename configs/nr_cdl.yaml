# The NR uplink at 500 km/h through CDL-C, from two layers to a base station's 16 antennas.
# They stand in 2 rows and 4 columns of crossed pairs. Each trial draws the direction of travel.
trials: 100
metrics: [bler, mse_channel]
nr: {spacing_khz: 30, prbs: 12, layers: 2, mcs: 16, dmrs: {additional_position: 3}}
ofdm: {carrier_hz: 3.5e9}
antennas:
  rx_array: {rows: 2, columns: 4, polarisations: 2, pattern: tr38901}
  tx_array: {polarisations: 2}
channel: {profile: cdl_c, delay_spread_ns: 300, speed_kmh: 500}
receivers:
  turbo: {}
  lmmse: {}
  perfect: {}
sweep:
  snr_db: -4:2:6
plots:
  - {y: bler, title: "Block errors, CDL-C at 500 km/h"}
  - {y: mse_channel, receivers: [turbo, lmmse]}
