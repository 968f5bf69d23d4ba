"""The Gaussian posterior of a channel over a window, and the learning of its prior."""
