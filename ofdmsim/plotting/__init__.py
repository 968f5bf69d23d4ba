"""From results to figures. Only `drawing` imports matplotlib."""
