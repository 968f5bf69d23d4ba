# 802.11p packets of 500 bytes at 6 Mbit/s (QPSK) between two cars, in and out of sight on a highway.
# Each path has a one-sided Doppler spectrum of its own, so the profiles need no speed.
trials: 100
metrics: [bler]
wifi: {bandwidth_mhz: 10, mcs: 2, bytes: 500}
cfo: {value: 0.05}
receivers:
  turbo: {}
  decision_directed: {}
  preamble: {}
  perfect: {}
sweep:
  channel.profile: [v2v_highway_los, v2v_highway_nlos]
  snr_db: 2:3:17
plots:
  - {y: bler, x: snr_db, title: "Packet errors, 802.11p"}
