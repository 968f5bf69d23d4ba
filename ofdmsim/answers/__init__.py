"""Answers worked out from stored trials: required SNRs, gains, and best settings."""
