"""`turbo`. Its files are the sections of docs/methods/turbo.md; start at receiver.py."""
