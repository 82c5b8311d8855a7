"""A Gymnasium environment as a model, from its own code. `importing` runs the stages.

1. `invariants`: real episodes suggest what is constant, what counts the steps, and what changes nothing.
2. `reachability`: a breadth-first search of the states. `transitions` gives each step's distribution, from `snapshots`
   of the state and `stand_ins` for the generators, and tests the invariants with `concolic` values.
3. `tables`: the states are lumped by bisimulation, and become a model.
4. `conformance`: the model is tested against fresh episodes.

Where the states cannot be listed, `sampling` and `u_tree` estimate a model.
"""
