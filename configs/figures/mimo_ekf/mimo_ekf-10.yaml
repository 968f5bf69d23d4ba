# Figure 10: BER against the number of coefficients, for three bases.
extends: mimo_ekf-9.yaml
plots:
  - y: ber
    x: receivers.EKF.bem_size
    where: {ebn0_db: 10, receivers.EKF.as_published: true}
    title: As published, Eb/N0 10 dB
  - y: ber
    x: receivers.EKF.bem_size
    where: {ebn0_db: 10, receivers.EKF.as_published: false}
    title: Default, Eb/N0 10 dB
  - y: ber
    x: receivers.EKF.bem_size
    where: {ebn0_db: 20, receivers.EKF.as_published: true}
    title: As published, Eb/N0 20 dB
  - y: ber
    x: receivers.EKF.bem_size
    where: {ebn0_db: 20, receivers.EKF.as_published: false}
    title: Default, Eb/N0 20 dB
