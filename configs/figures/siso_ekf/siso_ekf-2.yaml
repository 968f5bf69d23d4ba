# Figure 2: BER against SNR, for one to three iterations.
extends: siso_ekf-1.yaml
plots:
  - {y: ber}
