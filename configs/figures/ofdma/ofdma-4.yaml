# Figure 4: CFO error of the four weak users, when user 0 is 7 dB stronger.
extends: ofdma-3.yaml
plots:
  - y: mae_cfo_by_symbol_by_user
    where: {user: [1, 2, 3, 4]}
    average: user
    title: The four weak users
