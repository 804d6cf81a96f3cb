"""Parts of a model's data, as ``at=`` chooses them, and their variograms."""
