# What each part of `turbo` contributes: each receiver has one thing more than the one before.
extends: nr_pusch.yaml
trials: {min: 16, max: 64, precision: 0.3}
receivers:
  wiener: {estimator: lmmse, decoder_rounds: 1}
  slopes: {estimator: turbo, statistics: known, iterations: 0, decoder_rounds: 1}
  data: {estimator: turbo, statistics: known, decoder_rounds: 1}
  decoder: {estimator: turbo, statistics: known}
  learning: {estimator: turbo}
sweep:
  channel.fdT: [0.1, 0.2]
  snr_db: [13, 14, 15, 16, 18, 24]
plots:
  - {y: bler, where: {channel.fdT: 0.1}, title: fdT 0.1}
  - {y: bler, where: {channel.fdT: 0.2}, title: fdT 0.2}
