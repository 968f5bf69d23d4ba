"""The user's own channel, replayed from a file (docs/channel_files.md)."""
