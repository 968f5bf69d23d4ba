"""Receivers: an estimator tied to a detector, with what they are told and what they believe."""
