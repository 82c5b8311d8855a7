"""Structure learning: the parents and the rule of a variable, when the other columns are seen or imputed."""
