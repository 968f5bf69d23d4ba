"""What real transmitters and receivers do to a signal (docs/cell.md)."""
