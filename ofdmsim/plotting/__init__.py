"""From results to figures. The choice of data, in `panels`, needs no matplotlib."""
