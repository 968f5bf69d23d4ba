"""Speed and memory, always as ratios measured side by side in one run (`make bench`)."""
