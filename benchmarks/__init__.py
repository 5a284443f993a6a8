"""Speed, memory and accuracy, as ratios to a peer measured in the same run."""
