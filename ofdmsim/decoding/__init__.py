"""From a recording to its frames: find them, receive them, and report them."""
