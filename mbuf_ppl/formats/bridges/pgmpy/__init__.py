"""pgmpy's `DynamicBayesianNetwork`, in and out. Slice 0 is the world before step 1, and slice 1 is any step."""
