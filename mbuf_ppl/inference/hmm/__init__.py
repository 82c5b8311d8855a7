"""Hidden Markov models as arrays. Start reading at `forward_backward`."""
