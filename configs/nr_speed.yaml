# NR throughput against speed at 3.5 GHz and 18 dB: 2x2 16-QAM in 25 PRBs, with an offset of 0.1.
# Every receiver has the same detector and decoder, so only the estimators differ.
trials: 16
snr_db: 18
nr: {spacing_khz: 15, prbs: 25, layers: 2, mcs: 16, dmrs: {additional_position: 2}}
ofdm: {carrier_hz: 3.5e9}
antennas: {rx: 2}
channel: {profile: tdl_c, delay_spread_ns: 300}
cfo: {value: 0.1}
receivers:
  turbo: {detector: soft_ic, decoder_rounds: 50}
  bem_ekf: {detector: soft_ic, decoder_rounds: 50}
  lmmse: {detector: soft_ic, decoder_rounds: 50}
  perfect: {detector: soft_ic, decoder_rounds: 50}
sweep:
  channel.speed_kmh: [50, 150, 250, 350, 430, 500, 750, 1000, 1250, 1500]
plots:
  - {y: throughput}
