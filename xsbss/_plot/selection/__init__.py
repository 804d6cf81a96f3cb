"""The part of a model's data that ``at=`` chooses, with its captions and variograms.

Nothing here draws, so ``model.variogram`` works without matplotlib.
"""
