"""An extended Kalman filter on soft data (docs/methods/soft_ekf.md)."""
