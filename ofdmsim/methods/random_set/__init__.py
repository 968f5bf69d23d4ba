"""Channels whose paths come and go, tracked as a random set."""
