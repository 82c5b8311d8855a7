"""Flat machines: hidden Markov models and automata, whose one state has many values."""
