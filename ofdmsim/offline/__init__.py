"""The offline receiver, from a recording to its frames: find, receive and report them."""
