# 802.11p packets of 500 bytes at 12 Mbit/s (16-QAM) and 5.9 GHz, against the speed at which two
# cars meet. A packet lasts 0.37 ms, so its preamble is soon out of date. It takes about a
# minute and a half on two cores.
trials: 200
snr_db: 24
wifi: {bandwidth_mhz: 10, mcs: 4, bytes: 500}
ofdm: {carrier_hz: 5.9e9}
channel: {profile: tdl_a, delay_spread_ns: 100}
cfo: {value: 0.05}
receivers:
  turbo: {}
  soft_ekf: {}
  decision_directed: {memory: 0}  # its best at this SNR
  preamble: {}
  perfect: {}
sweep:
  channel.speed_kmh: [10, 50, 100, 200, 300, 500]
plots:
  - y: bler
    title: Packet errors, 802.11p
    scale: linear
