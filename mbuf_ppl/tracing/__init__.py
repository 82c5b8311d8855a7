"""Running a user's Python down each of its paths. It is always Python that runs it.

`enumeration` replays the choices, and `contents` and `generators` put back what a run has changed. Those serve Pyro
functions and simulators alike. `diagrams`, `paths` and `tensors` let one run of a Pyro function stand for many.
"""
