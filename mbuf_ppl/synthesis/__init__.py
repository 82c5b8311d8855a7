"""Short rules: for a table of counts (`fitting`), or for an exact table of probabilities (`exact`)."""
