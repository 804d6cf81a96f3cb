import numpy as np
import pytest
import scipy.stats

import xsbss
from tests.reference import assert_close, assert_stationary
from xsbss._methods import joint_diagonalisation


def noisy_problems(count, k, p, noise):
    rng = np.random.default_rng(0)
    truth = scipy.stats.ortho_group.rvs(p, count, random_state=rng).reshape(
        count, 1, p, p
    )
    error = noise * rng.standard_normal((count, k, p, p))
    diagonal = rng.standard_normal((count, k, p, 1)) * np.eye(p)
    return truth[:, 0], truth @ (diagonal + error + error.mT) @ truth.mT


@pytest.mark.parametrize("p", [2, 3, 8, 13])
@pytest.mark.parametrize("k", [1, 4])
def test_commuting_matrices_are_diagonalised_exactly(p, k):
    truth, matrices = noisy_problems(3, k, p, 0)
    rotation, residual = joint_diagonalisation.diagonalise(matrices)
    assert (residual <= joint_diagonalisation.TOLERANCE).all()
    assert max(map(xsbss.mdi, rotation, truth)) < 1e-10


@pytest.mark.parametrize("noise", [0.05, 5])
def test_a_batch_reaches_a_maximum_for_each_problem(noise):
    _, matrices = noisy_problems(60, 5, 6, noise)
    rotation, residual = joint_diagonalisation.diagonalise(
        matrices.reshape(6, 10, 5, 6, 6)
    )
    assert (residual <= joint_diagonalisation.TOLERANCE).all()
    for u, problem in zip(rotation.reshape(60, 6, 6), matrices, strict=True):
        assert_close(u @ u.T, np.eye(6), 1e-12)
        assert_stationary(u @ problem @ u.T, 1e-12)
        if noise < 1:  # With pure noise there are many maxima.
            assert (
                xsbss.mdi(joint_diagonalisation.diagonalise(problem).rotation, u.T)
                < 1e-10
            )


@pytest.mark.parametrize("p", [6, 7])
def test_rotating_pairs_of_rows_takes_the_same_path(p, monkeypatch):
    _, matrices = noisy_problems(5, 3, p, 1)
    monkeypatch.setattr(joint_diagonalisation, "MOST_SWEEPS", 2)
    expected = joint_diagonalisation.diagonalise(matrices)
    monkeypatch.setattr(joint_diagonalisation, "_SPARSE", 0)
    found = joint_diagonalisation.diagonalise(matrices)
    assert_close(found.rotation, expected.rotation)
    assert_close(found.residual, expected.residual)


def test_very_many_matrices_need_no_matrix_of_their_pairs():
    truth, matrices = noisy_problems(1, 200_000, 2, 0)
    assert (
        xsbss.mdi(joint_diagonalisation.diagonalise(matrices[0]).rotation, truth[0])
        < 1e-10
    )


def test_components_that_are_exactly_alike_converge():
    matrices = np.array([np.diag([1.0, 1, 3]), np.diag([2.0, 2, 0])])
    turn = scipy.stats.ortho_group.rvs(3, random_state=0)
    rotation, residual = joint_diagonalisation.diagonalise(turn @ matrices @ turn.T)
    assert residual <= joint_diagonalisation.TOLERANCE
    assert np.abs(rotation @ turn[:, 2]).max() == pytest.approx(1, abs=1e-12)


def test_every_pair_is_rotated_once_in_a_sweep():
    for p in 2, 5, 8:
        rounds = joint_diagonalisation._rounds(p)
        assert all(len({*i, *j}) == 2 * len(i) for i, j in rounds)
        pairs = [
            tuple(sorted(pair)) for i, j in rounds for pair in zip(i, j, strict=True)
        ]
        assert sorted(pairs) == [(a, b) for a in range(p) for b in range(a + 1, p)]


def test_failing_to_converge_warns_with_the_residual(coads, monkeypatch):
    monkeypatch.setattr(joint_diagonalisation, "MOST_SWEEPS", 1)
    with pytest.warns(UserWarning, match=r"did not converge.*residual is \d\.\de-0"):
        coads.sbss.fit()
