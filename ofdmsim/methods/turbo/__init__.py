"""The `turbo` receiver (docs/methods/turbo.md)."""
