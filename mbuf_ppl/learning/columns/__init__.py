"""Methods that work on known columns: the log's own, or guesses at some states."""
