"""Error-correcting codes: bits and log-likelihood ratios, with no radio in them."""
