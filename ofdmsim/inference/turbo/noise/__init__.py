"""All that is not signal: its level, its covariance, tones and impulses."""
