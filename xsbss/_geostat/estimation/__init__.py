"""Estimating covariances, by the likelihood of samples that are held out."""
