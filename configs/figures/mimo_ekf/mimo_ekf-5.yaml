# Figure 5: BER against the filter's memory.
extends: mimo_ekf-4.yaml
plots:
  - {y: ber, x: receivers.EKF.cfo_memory}
