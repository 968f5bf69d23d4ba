# The BLER tables that a system simulator asks for: the SINR at which each MCS has each BLER.
# Without fading and on one antenna, the SNR is the effective SINR (docs/examples.md).
find: {bler: [0.9, 0.5, 0.1, 0.01], within_db: 0.2}
trials: 5000
metrics: [bler]
nr: {spacing_khz: 30, prbs: 4}
channel: {fading: none}
receivers: {perfect: {}}
sweep: {nr.mcs: "0:1:28", snr_db: "-12:0.1:26"}
plots: [{y: required_snr_db}]
