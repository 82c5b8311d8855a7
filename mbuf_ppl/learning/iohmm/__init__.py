"""Input-output HMMs and automata: models whose one hidden state has many values."""
