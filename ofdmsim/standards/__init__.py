"""Each standard turns its scenario section into a grid and a bit chain, and finds its frames."""
