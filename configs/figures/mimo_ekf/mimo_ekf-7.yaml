# Figure 7: CFO error against Eb/N0, after and before the update.
extends: mimo_ekf-6.yaml
plots:
  - {y: [mse_cfo, mse_cfo_predicted]}
