"""Scenario files: strict YAML, the schema, sweeps, and the points that they expand to."""
