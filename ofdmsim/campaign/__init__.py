"""Campaigns: every point of a sweep, in parallel batches of trials."""
