# Figure 9: the same path gains by the naive Kalman filter.
extends: random_set-7.yaml
plots:
  - {y: [gain_real, true_gain_real], receivers: naive KF, where: {path: 0}, trial: 0, title: Path 0}
  - {y: [gain_real, true_gain_real], receivers: naive KF, where: {path: 1}, trial: 0, title: Path 1}
  - {y: [gain_real, true_gain_real], receivers: naive KF, where: {path: 2}, trial: 0, title: Path 2}
  - {y: [gain_real, true_gain_real], receivers: naive KF, where: {path: 3}, trial: 0, title: Path 3}
