# A terminal at the cell's edge, with and without transform precoding, behind an amplifier that is
# backed off to an ACLR of 30 dB. `ofdmsim show RESULT --against nr.transform_precoding=false`
# gives the net gain. It takes about a minute on two cores.
find: {bler: 0.1, within_db: 0.4}
trials: 400
metrics: [bler, papr_db, output_backoff_db]
traces: [papr_ccdf]
nr: {spacing_khz: 30, prbs: 12, mcs: 5, dmrs: {additional_position: 2}}
ofdm: {carrier_hz: 3.5e9}
antennas: {rx: 2}
channel: {profile: tdl_c, delay_spread_ns: 300, speed_kmh: 300}
radio: {tx: {amplifier: {aclr_db: 30}}}
receivers: {turbo: {}, lmmse: {}, perfect: {}}
sweep:
  nr.transform_precoding: [false, true]
  snr_db: -4:1:6
plots:
  - {y: bler, level: 0.1}
  - {y: papr_ccdf, receivers: turbo, where: {snr_db: -1}}
