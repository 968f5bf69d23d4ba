"""Estimators, one file each. A file that sets `ESTIMATOR` is an estimator of the file's name."""
