"""How far estimates are from the truth, and how sure an average of that is."""
