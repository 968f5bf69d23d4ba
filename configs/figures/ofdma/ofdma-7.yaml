# Figure 7: semi-blind channel error over the frame.
extends: ofdma-6.yaml
plots:
  - {y: mse_gain_by_symbol}
