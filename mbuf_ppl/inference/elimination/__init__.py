"""Variable elimination on a dense table. Start reading at `variable_elimination`."""
