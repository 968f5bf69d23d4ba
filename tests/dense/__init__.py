"""The papers' equations taken literally: slow, plain oracles for the fast code."""
