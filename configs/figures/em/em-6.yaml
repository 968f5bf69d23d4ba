# Figure 6: CFO error of EM and MAP, beside the hybrid and the marginal bound.
extends: em-5.yaml
plots:
  - y: mse_cfo
    receivers: ["EM, smoothed", default EM, MAP, hcrb, crb]
    where: {frame.symbols: 2}
    title: 2 known symbols
  - y: mse_cfo
    receivers: ["EM, smoothed", default EM, MAP, hcrb, crb]
    where: {frame.symbols: 5}
    title: 5 known symbols
