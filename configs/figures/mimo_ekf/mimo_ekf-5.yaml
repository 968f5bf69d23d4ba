# Figure 5: BER against the filter's memory.
extends: mimo_ekf-4.yaml
plots:
  - y: ber
    x: receivers.EKF.cfo_memory
    where: {receivers.EKF.as_published: true}
    title: As published
  - y: ber
    x: receivers.EKF.cfo_memory
    where: {receivers.EKF.as_published: false}
    title: Default
