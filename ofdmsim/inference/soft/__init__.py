"""The parts of `soft_ekf`."""
