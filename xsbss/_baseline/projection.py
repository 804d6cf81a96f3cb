"""Solving each site's normal equations.

The groups' indicators are orthogonal, so they are eliminated first, and what remains
has a row for each smooth term (the theorem of Frisch, Waugh and Lovell).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xsbss._baseline.design_matrix import DesignMatrix
from xsbss._typing import Bools, Floats, Ints

#: A term is lost at a site if the other columns explain all but this share of its sum
#: of squares. The normal equations would then keep under half of their digits.
_LEAST_PIVOT = 1e-8


@dataclass(frozen=True, eq=False)
class Projection:
    """The inverse Gram matrix ``(XᵀX)⁺`` of each site, in factored form.

    It gives the projection ``H = X (XᵀX)⁺ Xᵀ`` on the columns of X, over the samples
    that the site has in the period. A smooth term is lost at a site if those samples
    cannot determine it.
    """

    design: DesignMatrix
    #: ``(group, site)``: the number of samples.
    counts: Floats
    #: ``(term, group, site)``: each term's mean over the samples of each group.
    means: Floats
    #: ``(term, term, site)``: each row combines the terms, less those means, into one
    #: of an orthonormal set. The row of a lost term is 0.
    root: Floats

    @classmethod
    def of(cls, design: DesignMatrix, gram: Floats) -> Projection:
        """Factorise the Gram matrices that :meth:`DesignMatrix.gram` returned."""
        counts, size = gram[0, : design.size], design.size
        sums, squares = gram[1:, :size], gram[1:, size:]
        means = sums / np.maximum(counts, 1)
        centred = squares - np.einsum("igs,jgs->ijs", sums, means)
        root = np.zeros_like(centred)
        for j, row in enumerate(root):  # Gram and Schmidt, at all the sites at once.
            shared = np.einsum("iks,ks->is", root[:j], centred[j])
            pivot = centred[j, j] - (shared**2).sum(axis=0)
            row[j] = 1
            row -= np.einsum("is,iks->ks", shared, root[:j])
            row /= np.sqrt(
                np.where(pivot > _LEAST_PIVOT * squares[j, j], pivot, np.inf)
            )
        return cls(design, counts, means, root)

    def at(self, sites: Ints | slice) -> Projection:
        """Select the inverse Gram matrices of the given sites."""
        arrays = self.counts, self.means, self.root
        return Projection(self.design, *(array[..., sites] for array in arrays))

    @property
    def _inverse(self) -> Floats:
        return np.asarray((self.counts > 0) / np.maximum(self.counts, 1))

    @property
    def determines_terms(self) -> Bools:
        """``(site,)``: whether no term is lost, and samples outnumber the coefficients."""
        kept = (np.einsum("jjs->js", self.root) > 0).all(axis=0)
        spare = self.counts.sum(axis=0) - (self.counts > 0).sum(axis=0)
        return np.asarray(kept & (spare > self.design.n_terms))

    def leverage_outside(self) -> Floats:
        """Return each site's mean leverage of the smooth terms, at times outside the period.

        That is the variance of their part of the baseline, when it is fitted to white
        noise of variance 1.
        """
        terms = self.design.terms[~self.design.in_period]
        squares = terms.T @ terms / max(len(terms), 1)
        return np.asarray(np.einsum("ijs,jk,iks->s", self.root, squares, self.root))

    def whitened(self, moments: Floats) -> Floats:
        """Map moments m to vectors whose dot products over the columns are ``mᵀ (XᵀX)⁺ m``."""
        levels = moments[..., : self.design.size, :] * np.sqrt(self._inverse)
        return np.concatenate([levels, self._scores(moments)], axis=-2)

    def _scores(self, moments: Floats) -> Floats:
        """Return the moments of each site's orthonormal terms: ``(..., term, site)``."""
        of_groups, of_terms = np.split(moments, [self.design.size], axis=-2)
        centred = of_terms - np.einsum("jgs,...gs->...js", self.means, of_groups)
        return np.asarray(np.einsum("ijs,...js->...is", self.root, centred))

    def coefficients(self, moments: Floats) -> Floats:
        """Solve the normal equations for β. Undetermined coefficients are 0."""
        levels = moments[..., : self.design.size, :] * self._inverse
        if not self.design.n_terms:
            return levels
        slopes = np.einsum("ijs,...is->...js", self.root, self._scores(moments))
        return self._natural(levels, slopes)

    def _natural(self, levels: Floats | float, slopes: Floats) -> Floats:
        explained = np.einsum("jgs,...js->...gs", self.means, slopes)
        return self.design.natural(levels - explained, slopes)

    def residuals(self, series: Floats) -> Floats:
        """Return ``(I - H) y``. The result is meaningless where a value is missing."""
        design = self.design
        return series - design.fitted(self.coefficients(design.moments(series)))

    def factors(self) -> Floats:
        """Return the coefficients ``(1 + term, column, site)`` of series that make up H.

        The series are a, φ₁, φ₂, …. The entry (t, s) of H is ``Σₖ φₖ(t) φₖ(s)``, plus
        a(t) if the times t and s are in one group.
        """
        first = np.concatenate([self._inverse, np.zeros(self.root.shape[1:])])
        return np.concatenate([first[None], self._natural(0.0, self.root)])
