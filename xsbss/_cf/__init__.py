"""A Dataset read as a ``Field`` of plain arrays, by the CF conventions."""
