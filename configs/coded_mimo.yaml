# The papers' 2x2 QPSK link with a rate 2/3 LDPC code over each frame of 20 symbols.
trials: {min: 32, max: 96, precision: 0.4}
antennas: {tx: 2, rx: 2}
frame: {symbols: 20, pilot_spacing: 4}
code: {rate: 0.67}
channel: {profile: gsm_tu6, fdT: 0.1}
cfo: {value: 0.1}
receivers:
  turbo: {}
  soft_ekf: {}
  bem_ekf: {}
  lmmse: {}
  perfect: {}
sweep: {ebn0_db: 4:1:10}
