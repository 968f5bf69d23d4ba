"""One home for each paper and each of our own methods. `registry` has their names."""
