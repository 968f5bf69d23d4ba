"""Mathematics with no radio in it, and support for compiled kernels."""
