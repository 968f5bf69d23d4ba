# 64-QAM to a train at 500 km/h and 30 GHz, with phase noise at both ends, with and without PT-RS.
# The linewidth adds that of a free-running oscillator (docs/nr.md).
find: {bler: 0.1, within_db: 0.4}
trials: 150
metrics: [bler]
nr: {link: down, spacing_khz: 120, prbs: 16, mcs: 20, dmrs: {additional_position: 2}}
ofdm: {carrier_hz: 30e9}
antennas: {rx: 2}
channel: {fading: train, track: {spacing_m: 200, distance_m: 10}, speed_kmh: 500}
cfo: {phase_noise: {tx: tr38803, rx: tr38803}}
receivers: {turbo: {}, lmmse: {}, perfect: {}}
sweep:
  cfo.linewidth_hz: [0, 500]
  nr.ptrs: [null, {time_density: 1, frequency_density: 2}]
  snr_db: 6:0.5:26
plots:
  - {y: bler, level: 0.1, where: {cfo.linewidth_hz: 500, nr.ptrs: [null]}, title: "500 Hz, no PT-RS"}
  - {y: bler, level: 0.1, where: {cfo.linewidth_hz: 500, nr.ptrs: {time_density: 1}}, title: "500 Hz, PT-RS"}
