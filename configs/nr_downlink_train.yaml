# The NR downlink to a train at 500 km/h, which hears four masts with opposite Doppler shifts.
# 16-QAM at 3.5 GHz, behind two symbols of control. It takes about a minute on two cores.
find: {bler: 0.1, within_db: 0.3}
trials: 300
metrics: [bler]
nr:
  link: down
  spacing_khz: 30
  prbs: 24
  mcs: 16
  start_symbol: 2
  symbols: 12
  dmrs: {additional_position: 2}
ofdm: {carrier_hz: 3.5e9}
antennas: {rx: 2}
channel: {fading: train, track: sfn, speed_kmh: 500}
cfo: {value_hz: 350}
receivers:
  turbo: {}
  lmmse: {}
  perfect: {}
sweep: {snr_db: 4:0.5:16}
plots: [{y: bler, level: 0.1}]
