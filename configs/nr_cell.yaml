# The SNR that a loaded NR cell needs, with and without a neighbour. Two users share 12 PRBs, and a
# third lies beside them. The terminals' amplifiers and the base station's converter are real ones.
find: {bler: 0.1, within_db: 1}
trials: 64
metrics: [bler]
nr: {spacing_khz: 30, carrier_prbs: 18, prbs: 12, mcs: 14}
antennas: {rx: 4}
channel: {profile: tdlb100, doppler_hz: 400}
users:
  each:
    near: {nr: {rnti: 1, dmrs: {ports: [0]}}, cfo: {value: 0.1}}
    far: {nr: {rnti: 2, mcs: 7, dmrs: {ports: [2]}}, channel: {profile: tdlc300}, power_db: -6}
    beside: {nr: {rnti: 3, first_prb: 12, prbs: 6}}
interferers:
  next_cell: {kind: ofdm, channel: {profile: tdl_c, delay_spread_ns: 300, doppler_hz: 100}}
radio:
  tx: {amplifier: {backoff_db: 6}}
  rx: {adc: {bits: 8}}
receivers:
  ls + IRC: {estimator: ls}
  lmmse + IRC: {estimator: lmmse}
  lmmse: {interference: ignored}
  perfect: {}
sweep:
  interferers.next_cell.inr_db: [-10, 5, 15]
  snr_db: 0:1:32
plots:
  - {y: required_snr_db, x: interferers.next_cell.inr_db, x_label: The neighbour's INR (dB)}
