# Two layers from a panel of 32 ports, against the terminal's speed. SVD follows a channel that is
# 5 ms old, and cycling only its long-term beams (docs/nr.md).
find: {bler: 0.1, within_db: 0.7}
trials: 100
metrics: [bler]
nr:
  link: down
  spacing_khz: 30
  prbs: 8
  layers: 2
  mcs: 14
  antenna_ports: 32
  precoding: {kind: svd, delay_slots: 10}
  dmrs: {additional_position: 2}
ofdm: {carrier_hz: 3.5e9}
antennas: {rx: 4, tx_array: {rows: 2, columns: 8, polarisations: 2}}
channel: {profile: cdl_b, delay_spread_ns: 100}
receivers: {turbo: {}, lmmse: {}, perfect: {}}
sweep:
  nr.precoding.kind: [svd, cycling]
  channel.speed_kmh: [3, 30, 300]
  snr_db: -10:1:14
plots:
  - {y: required_snr_db, x: channel.speed_kmh}
