# A railway's 10 MHz at 1.9 GHz (band n101): the uplink of a train at 500 km/h, from halfway between
# two masts 4 km apart to halfway to the next. Each trial is 25 m; one is taken in every 50 m
# (docs/drive.md).
trials: 80
snr_db: 15
nr: {spacing_khz: 30, prbs: 24, layers: 2, transmissions: 4, dmrs: {additional_position: 2}}
ofdm: {carrier_hz: 1.9e9}
antennas: {rx: 2}
drive: {slots: 400, warmup_slots: 40, stride_slots: 720, tdd: DDDSU, adapt: {bler: 0.1}, bin_m: 200}
channel:
  fading: train
  track: {spacing_m: 4000, distance_m: 15, heads: 2}
  speed_kmh: 500
  path_loss: {exponent: 2.5, snr_at_m: 1000}
receivers: {turbo: {}, lmmse: {}}
traces: [throughput_mbps_by_position, mcs_by_position, latency_ccdf]
sweep:
  drive.packets: [null, {bytes: 32, every_ms: 10, deadline_ms: 20}]
plots:
  - {y: throughput_mbps_by_position, where: &full {drive.packets: [null]}}
  - {y: mcs_by_position, where: *full}
  - {y: latency_ccdf}
