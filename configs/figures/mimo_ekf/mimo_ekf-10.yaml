# Figure 10: BER against the number of coefficients, for three bases.
extends: mimo_ekf-9.yaml
plots:
  - {y: ber, x: receivers.EKF.bem_size, where: {ebn0_db: 10}, title: Eb/N0 10 dB}
  - {y: ber, x: receivers.EKF.bem_size, where: {ebn0_db: 25}, title: Eb/N0 25 dB}
