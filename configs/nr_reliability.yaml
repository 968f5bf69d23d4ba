# Railway control at 500 km/h: how often is a 32-byte packet lost, down to one in 100,000?
# Screening ranks millions of channels, and receives mostly the bad ones (docs/screening.md).
trials: {screen: true, metric: bler, precision: 0.3, max: 6000000}
metrics: [bler]
nr: {spacing_khz: 30, prbs: 4, mcs: 3, dmrs: {additional_position: 2}}
ofdm: {carrier_hz: 1.9e9}
antennas: {rx: 2}
channel: {profile: tdl_c, delay_spread_ns: 300, speed_kmh: 500}
receivers: {turbo: {}, lmmse: {}, perfect: {}}
sweep: {snr_db: "-2:2:6"}
