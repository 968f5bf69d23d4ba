# Figure 2: CFO error over the training symbols, with five users of equal power.
extends: ofdma-1.yaml
plots:
  - {y: mae_cfo_by_symbol, where: {cfo.phase: continuous}, title: Continuous phase}
  - {y: mae_cfo_by_symbol, where: {cfo.phase: per_symbol}, title: Phase restarted in each symbol}
