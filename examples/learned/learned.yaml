# A learned estimator against turbo and lmmse, on the NR uplink at 350 km/h. Train it first
# (docs/examples.md).
seed: 1
find: {bler: 0.1, within_db: 0.4}
trials: 1000
metrics: [bler]
nr: {spacing_khz: 15, prbs: 6, mcs: 12, dmrs: {additional_position: 2}}
ofdm: {carrier_hz: 3.5e9}
antennas: {rx: 2}
channel: {profile: tdl_c, delay_spread_ns: 300, speed_kmh: 350}
receivers:
  learned: {estimator: learned:Learned}
  lmmse: {}
  turbo: {}
  perfect: {}
sweep: {snr_db: 0:0.5:15}
