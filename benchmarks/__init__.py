"""Speed and memory beside peers and baselines, and the studies behind docs/validation.md."""
