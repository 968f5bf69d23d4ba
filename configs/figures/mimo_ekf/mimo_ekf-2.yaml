# Figure 2: the six path gains of one link, true and tracked.
trials: 1
ofdm: {subcarriers: 128, cyclic_prefix: 16, sample_rate_hz: 2e6, modulation: qpsk}
antennas: {tx: 2, rx: 2}
frame: {symbols: 100, pilot_spacing: 4}
channel: {profile: gsm_tu6, fdT: 0.1}
cfo: {value: 0.1, phase: per_symbol}
ebn0_db: 20
receivers:
  EKF as published: {estimator: bem_ekf, as_published: true, bem_size: 4}
traces: [trajectories]
plots:
  - {y: [gain_real, true_gain_real], where: {path: 0}, trial: 0, title: Path 0}
  - {y: [gain_real, true_gain_real], where: {path: 1}, trial: 0, title: Path 1}
  - {y: [gain_real, true_gain_real], where: {path: 2}, trial: 0, title: Path 2}
  - {y: [gain_real, true_gain_real], where: {path: 3}, trial: 0, title: Path 3}
  - {y: [gain_real, true_gain_real], where: {path: 4}, trial: 0, title: Path 4}
  - {y: [gain_real, true_gain_real], where: {path: 5}, trial: 0, title: Path 5}
  - {y: [gain_imag, true_gain_imag], where: {path: 0}, trial: 0, title: Path 0}
  - {y: [gain_imag, true_gain_imag], where: {path: 1}, trial: 0, title: Path 1}
  - {y: [gain_imag, true_gain_imag], where: {path: 2}, trial: 0, title: Path 2}
  - {y: [gain_imag, true_gain_imag], where: {path: 3}, trial: 0, title: Path 3}
  - {y: [gain_imag, true_gain_imag], where: {path: 4}, trial: 0, title: Path 4}
  - {y: [gain_imag, true_gain_imag], where: {path: 5}, trial: 0, title: Path 5}
