"""An extended Kalman filter and smoother on soft data (docs/methods/soft_ekf.md)."""
