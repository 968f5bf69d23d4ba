# Figure 4: CFO error when user 0 is 7 dB stronger than the other four.
extends: ofdma-3.yaml
plots:
  - {y: mae_cfo_by_symbol, title: All five users}
  - {y: mae_cfo_by_user, where: {user: [1, 2, 3, 4]}, title: "Weak users, symbols 20 to 29"}
