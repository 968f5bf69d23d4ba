# The 5G NR uplink at 430 km/h and 3.5 GHz: 2x2 16-QAM in 25 PRBs, with three DM-RS symbols.
trials: {min: 32, max: 96, precision: 0.4}
nr: {spacing_khz: 15, prbs: 25, layers: 2, mcs: 16, dmrs: {additional_position: 2}}
antennas: {rx: 2}
channel: {profile: tdl_c, delay_spread_ns: 300, fdT: 0.1}
receivers:
  turbo: {}
  lmmse: {}
  perfect: {}
sweep: {snr_db: [11, 12, 13, 14, 15, 16, 20, 24]}
