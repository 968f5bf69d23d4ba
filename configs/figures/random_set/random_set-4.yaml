# Figure 4: BER against SNR, 2x2.
extends: random_set-3.yaml
plots:
  - {y: ber}
