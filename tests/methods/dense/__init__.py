"""Slow, plain forms of the estimators' equations, as oracles for the fast code."""
