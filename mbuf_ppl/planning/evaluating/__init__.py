"""Policy evaluation: what a policy earns at each step. Start reading at `markov_chain.py`."""
