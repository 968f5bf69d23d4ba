# The four waveforms of waveforms_rate.yaml behind an amplifier, each backed off until its ACLR is
# 30 dB. `ofdmsim show RESULT --against ofdm.spreading=none` gives the net gains.
find: {bler: 0.1, within_db: 0.4}
trials: 400
traces: [papr_ccdf]
ofdm: {subcarriers: 128, cyclic_prefix: 9, sample_rate_hz: 1.92e6, carrier_hz: 3.5e9}
frame: {symbols: 14, pilot_spacing: 1, pilot_symbols: [2, 7, 11]}
channel: {profile: eva, speed_kmh: 430}
code: {rate: 0.5}
radio: {tx: {amplifier: {aclr_db: 30}}}
metrics: [bler, papr_db, output_backoff_db]
receivers: {turbo: {}}
sweep:
  ofdm.spreading: [none, dft, otfs, afdm]
  snr_db: 2:1:10
plots:
  - {y: papr_ccdf, where: {snr_db: 6}}
  - {y: bler, level: 0.1}
