"""Mathematics with no radio in it."""
