# Figure 4: BER against SNR, 2x2.
extends: random_set-3.yaml
plots:
  - y: ber
    x_label: SNR for each transmitter (dB)
    where: {channel.death: 0.02}
    title: Death probability 0.02
  - y: ber
    x_label: SNR for each transmitter (dB)
    where: {channel.death: 0.005}
    title: Death probability 0.005
