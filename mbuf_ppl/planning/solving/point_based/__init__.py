"""Point-based value iteration (Pineau, Gordon and Thrun, 2003): the parts of `PointBasedSolver`."""
