# Figure 7: BER of tracking after acquisition, for two pilot spacings and two DFT sizes.
trials: 48
frame: {symbols: 16, training_symbols: 2}
channel: {profile: itu_veh_a, fdT: 0.1}
cfo: {value: 0.35, phase: per_symbol}
receivers:
  EM as published: {estimator: em, as_published: true}
  perfect: {estimator: perfect, detector: qr}
sweep:
  ofdm: # the same subcarrier spacing
    - {subcarriers: 128, cyclic_prefix: 16, sample_rate_hz: 1.25e6}
    - {subcarriers: 512, cyclic_prefix: 64, sample_rate_hz: 5e6}
  frame.pilot_spacing: [8, 16]
  ebn0_db: 5:5:25
plots:
  - y: ber
    where: {ofdm: {subcarriers: 128}}
    title: 128 subcarriers
  - y: ber
    where: {ofdm: {subcarriers: 512}}
    title: 512 subcarriers
