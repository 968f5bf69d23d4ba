"""Error-correcting codes: bits and LLRs, with no radio in them."""
