# Figure 6: BER against SNR, 2x1.
extends: random_set-5.yaml
plots:
  - y: ber
    x_label: SNR for each transmitter (dB)
