# How fast may a train go before a receiver misses 3GPP's 500 km/h requirement? It asks for 70% of
# the maximum throughput at this SNR (TS 38.104, table 8.2.4.2-8: 16-QAM at 30 kHz, in the tunnel).
trials: 96
snr_db: 8.6
nr: {frc: G-FR1-A4-30A, transmissions: 4}
ofdm: {carrier_hz: 3.6e9}
antennas: {rx: 2}
channel: {fading: train}
receivers:
  turbo: {}
  soft_ekf: {cfo_correction: true}  # which lmmse and ls have by default
  lmmse: {}
  ls: {}
  one-pass lmmse + ml: {estimator: lmmse, detector: ml, decoder_rounds: 1}
  perfect: {}
sweep:
  channel.track: [tunnel, sfn]
  channel.speed_kmh: [300, 400, 500, 600, 700, 800, 1000, 1250, 1500, 2000]
plots:
  - {y: throughput, level: 0.7, where: {channel.track: tunnel}, title: Tunnel}
  - {y: throughput, level: 0.7, where: {channel.track: sfn}, title: Four radio heads (sfn)}
