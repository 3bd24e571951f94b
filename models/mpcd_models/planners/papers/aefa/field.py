"""The motion of the charges: equations 12 to 22 of Abdelsalam and Gabbar (2021).

    Q_i = q_i / sum q,   q_i = exp((fit_i - worst) / (best - worst))
    a_i = K Q_i sum_j rand Q_j (p_j - x_i) / (R_ij + eps),   K = K0 exp(-alpha progress)
    v_i = rand v_i + a_i,   x_i = x_i + v_i

`p_j` is the best position that charge j has had. Equation 13 prints `p_i`, with which no charge
would be drawn towards another. The paper gives no mass and no time step; both are 1 here.

The paper tunes K0 for each network, and its alpha of about 30 stops all motion in the first fifth
of the search. Here K0 follows from the size of the problem, and the charges move to the end.

It also reports that the search stalls. All charges are drawn to their common centre, and a
coordinate on which they agree never changes again. So ever fewer of the best ones attract, and a
few coordinates are drawn afresh in each move.
"""

import numpy as np

from mpcd_models.profile import Floats

LOW, HIGH = -0.3, 1.3
"""A coordinate's range. It passes 0 and 1, so that most steps stay wholly off or wholly on."""
FIRST_STEP = 3.0
"""K0, for each charge and in diagonals of the unit cube."""
ALPHA = 2.5
EPSILON = 1e-9
REDRAWN = 2.0
"""So many of each charge's coordinates are drawn afresh in the first move, falling to none."""
FIRST_STIFFNESS, LAST_STIFFNESS = 0.2, 20.0


def charges(fitness: Floats) -> Floats:
    """Lower fitness is better. An infinite one counts as the worst of the others."""
    known = fitness[np.isfinite(fitness)]
    if not known.size or known.min() == known.max():
        return np.full(len(fitness), 1 / len(fitness))
    q = np.exp((known.max() - fitness).clip(0) / np.ptp(known))
    return np.asarray(q / q.sum())


class Field:
    def __init__(self, start: Floats, count: int, random: np.random.Generator) -> None:
        """The first charge is at `start`, the last is anywhere, and the others lie between."""
        self._random = random
        shares = np.linspace(0, 1, count)[:, None]
        self.positions = self._redrawn(np.tile(start, (count, 1)), shares)
        """[charge, coordinate]"""
        self._velocities = np.zeros_like(self.positions)
        self._bests, self._best_scores = self.positions.copy(), np.full((count, 2), np.inf)

    def move(self, scores: Floats, progress: float) -> None:
        """From [charge, (cost, penalty)] at the present positions. `progress` goes from 0 to 1.

        Penalties stiffen on the way, so that charges can at first cross the limits to find
        what is cheap, and in the end prefer whatever keeps them.
        """
        weights = np.array([1, FIRST_STIFFNESS * (LAST_STIFFNESS / FIRST_STIFFNESS) ** progress])
        better = scores @ weights <= self._best_scores @ weights
        self._bests[better], self._best_scores[better] = self.positions[better], scores[better]
        self._velocities *= self._random.random(self._velocities.shape)
        self._velocities += self._accelerations(self._best_scores @ weights, progress)
        moved = (self.positions + self._velocities).clip(LOW, HIGH)
        self.positions = self._redrawn(moved, REDRAWN * (1 - progress) / moved.shape[1])

    def jolt(self, charge: int) -> None:
        """Draw one of its coordinates afresh."""
        position = self.positions[charge]
        position[self._random.integers(len(position))] = self._random.uniform(LOW, HIGH)

    def _accelerations(self, fitness: Floats, progress: float) -> Floats:
        x, q = self.positions[:, None], charges(fitness)
        count, size = self.positions.shape
        coulomb = FIRST_STEP * count * np.sqrt(size) * np.exp(-ALPHA * progress)
        leaders = np.argsort(fitness, kind="stable")[: max(round(count * (1 - progress) ** 2), 2)]
        distances = np.linalg.norm(self.positions[leaders] - x, axis=2)
        pulls = q[leaders] / q[leaders].sum() / (distances + EPSILON)
        pulls[leaders, np.arange(len(leaders))] = 0
        towards = self._bests[leaders] - x
        forces = (pulls[..., None] * self._random.random(towards.shape) * towards).sum(axis=1)
        return np.asarray(coulomb * q[:, None] * forces)

    def _redrawn(self, positions: Floats, share: Floats | float) -> Floats:
        anywhere = self._random.uniform(LOW, HIGH, positions.shape)
        return np.where(self._random.random(positions.shape) < share, anywhere, positions)
