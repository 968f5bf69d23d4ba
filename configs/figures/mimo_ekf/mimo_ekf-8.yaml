# Figure 8: BER against Eb/N0, with the gains, the CFO, both or neither known.
extends: mimo_ekf-6.yaml
plots:
  - {y: ber}
