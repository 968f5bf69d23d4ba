# The NR uplink over a channel from a file: a train at 500 km/h in a cutting, as a ray tracer sees it.
# The script make_cutting.py made cutting.npz.
# Look at it with `ofdmsim check configs/replay.yaml --plot`.
trials: 200  # one for each place on the track
metrics: [bler]
nr: {spacing_khz: 30, prbs: 12, mcs: 16, dmrs: {additional_position: 2}}
antennas: {rx: 2}
channel: {file: cutting.npz, normalise: trial}  # as under perfect power control
receivers:
  turbo: {}
  lmmse: {}
  perfect: {}
sweep:
  snr_db: 4:3:19
plots:
  - {y: bler, title: "Block errors, in a cutting at 500 km/h"}
