"""One class for each method, and beneath them whitening and joint diagonalisation."""
