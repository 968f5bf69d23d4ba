# Figure 7: CFO error against Eb/N0, after and before the update.
extends: mimo_ekf-6.yaml
plots:
  - {y: mse_cfo, title: After the update}
  - {y: mse_cfo_predicted, title: Predicted}
