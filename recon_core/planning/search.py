"""The search for encodes: minimise the mean over targets of Λ/Λ₀ + β·Γ/Γ₀, with each target's noise capped.

Λ₀ and Γ₀ belong to the central integer encodes with evenly shared readouts. Each target's recovery is
held near 1: left free, the search buys its gain with encodes at which the model of the target is poor.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np

from recon_core.errors import InputError
from recon_core.fourier.encoding import central_steps
from recon_core.model.geometry import Shape, as_shape
from recon_core.planning.cost import Cost, Problem
from recon_core.planning.lattices import Encodes

DECIMALS = 4  # of k in a plan
CLOSEST = 0.02  # cycles per FOV between two encodes, so that none is taken for a repeat of another
PENALTY = 300.0
MARGIN = 0.985  # of the cap on Γ, from which the penalty acts
RECOVERY_MARGIN = 0.01  # the penalty acts from this far inside the range of the recovery
NEAR_MISS = 0.03  # of that range, up to which a descent is tried again with a wider margin
SUBSET_SIZES = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
LARGEST_SUBSET = 4096  # encodes
START_STEPS, FREE_STEPS, SHARE_STEPS, ROUNDED_STEPS = 60, 300, 200, 100  # at most, in each kind of descent
LONGEST_STEP = 0.5  # of the descent, in cycles per FOV
Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]  # the value and its gradient


@dataclass(frozen=True)
class Goal:
    trade_off: float = 0.1  # β
    max_noise: float = 1.1  # SD, over that of the central encodes
    free: bool = False  # every encode moves on its own
    share: bool = False  # the repeats may differ
    starts: int = 12
    min_recovery: float = 0.9  # and at most as far above 1; 0 for no limit

    @property
    def tolerance(self) -> float:
        """Of the recovery, about 1."""
        return 1 - self.min_recovery if self.min_recovery else np.inf


def central(counts: Shape) -> Encodes:
    return Encodes([central_steps(n).astype(float) for n in counts], True)


def even_repeats(encodes: Encodes, readouts: int) -> np.ndarray:
    """What does not divide goes to the encodes nearest the centre."""
    order = np.argsort(np.linalg.norm(encodes.k, axis=1), kind="stable")
    return readouts // len(order) + (np.argsort(order) < readouts % len(order))


def _distinct(encodes: Encodes) -> bool:
    if encodes.separable:
        return all(np.diff(steps).min(initial=1) >= CLOSEST for steps in encodes.axes)
    k = encodes.k
    return bool(np.count_nonzero(np.abs(k[:, None] - k).max(axis=2) < CLOSEST) == len(k))


def _descend(objective: Objective, x: np.ndarray, bounds: np.ndarray, iterations: int) -> np.ndarray:
    """Projected BFGS with backtracking, within |x| ≤ bounds. The objective may be infinite in places.

    Importing scipy.optimize takes longer than a whole default search.
    """
    x = np.clip(x, -bounds, bounds)
    value, slope = objective(x)
    inverse, stalled = np.eye(len(x)), 0
    for _ in range(iterations if np.isfinite(value) else 0):
        free = (bounds > 0) & ~((np.abs(x) >= bounds) & (slope * x < 0))
        direction = -(inverse @ (slope * free)) * free
        direction *= LONGEST_STEP / max(np.abs(direction).max(), LONGEST_STEP)
        for _ in range(12):
            step = np.clip(x + direction, -bounds, bounds) - x
            new_value, new_slope = objective(x + step)
            if new_value <= value + 1e-4 * min(slope @ step, 0):
                break
            direction *= 0.3
        else:
            break
        change = (new_slope - slope) * free
        if (curvature := step @ change) > 1e-14:
            bent = inverse @ change
            cross = np.outer((0.5 + 0.5 * change @ bent / curvature) * step - bent, step / curvature)
            inverse += cross + cross.T
        stalled = stalled + 1 if value - new_value < 1e-5 * abs(value) else 0
        x, value, slope = x + step, new_value, new_slope
        if stalled == 3:
            break
    return x


class _Search:
    """`best` changes only to a finished plan that is better and keeps every limit.

    `tolerance` is how far from 1 each target's recovery may lie.
    """

    def __init__(self, start: Cost, bounds: np.ndarray, goal: Goal, tolerance: np.ndarray) -> None:
        self.start, self.best, self.bounds, self.goal, self.tolerance = start, start, bounds, goal, tolerance

    def recovers(self, cost: Cost) -> bool:
        return bool((np.abs(cost.recovery - 1) <= self.tolerance).all())

    def score(self, cost: Cost) -> float:
        start = self.start
        return float(np.mean(cost.leakage / start.leakage + self.goal.trade_off * cost.noise / start.noise))

    def penalised(
        self, encodes: Encodes, repeats: np.ndarray, margin: np.ndarray | float = RECOVERY_MARGIN
    ) -> tuple[float, np.ndarray, np.ndarray]:
        start, goal = self.start, self.goal
        cost = Cost(start.problem, encodes, repeats)
        if not cost.solvable:
            return np.inf, 0 * encodes.vector, 0.0 * repeats
        excess = np.maximum(cost.noise / start.noise - MARGIN * goal.max_noise**2, 0)
        count, scale = len(excess), 1 / (1 + goal.trade_off)
        of_noise = (scale * goal.trade_off / count + 2 * PENALTY * excess) / start.noise
        # One target may not gain at the expense of another.
        rise = np.maximum(cost.leakage / start.leakage - MARGIN, 0) * (count > 1 and goal.trade_off <= 1)
        error, allowed = cost.recovery - 1, np.maximum(self.tolerance - margin, 0)
        miss = error - np.clip(error, -allowed, allowed)
        of_leakage = (scale / count + 2 * PENALTY * rise) / start.leakage
        by_k, by_repeats = cost.gradient(of_leakage, of_noise, 2 * PENALTY * miss)
        penalty = PENALTY * float(excess @ excess + rise @ rise + miss @ miss)
        return scale * self.score(cost) + penalty, by_k, by_repeats

    def limits(self, encodes: Encodes) -> np.ndarray:
        return np.repeat(self.bounds, [len(own) for own in encodes.axes])

    def offer(self, encodes: Encodes, repeats: np.ndarray) -> None:
        encodes = encodes.moved(np.round(encodes.vector, DECIMALS) + 0.0)
        if encodes.separable:
            repeats = repeats[np.lexsort(encodes.k.T)]
            encodes = Encodes([np.sort(steps) for steps in encodes.axes], True)
        cost = Cost(self.start.problem, encodes, repeats)
        quiet = (cost.noise <= self.goal.max_noise**2 * self.start.noise).all()
        tight = self.goal.trade_off > 1 or (cost.leakage <= self.start.leakage).all()
        if (
            quiet
            and tight
            and self.score(cost) < self.score(self.best)
            and self.recovers(cost)
            and _distinct(encodes)
        ):
            self.best = cost

    def move(self, encodes: Encodes, repeats: np.ndarray, iterations: int) -> None:
        """Descend in k. Encodes that have met are parted by stepping back towards the start."""
        limits = self.limits(encodes)
        first = np.clip(encodes.vector, -limits, limits)

        def descend(begin: np.ndarray, margin: np.ndarray | float) -> Cost:
            end = _descend(
                lambda x: self.penalised(encodes.moved(x), repeats, margin)[:2], begin, limits, iterations
            )
            for back in (0, 0.03, 0.1, 0.3):
                self.offer(encodes.moved(end + back * (first - end)), repeats)
            return Cost(self.start.problem, encodes.moved(end), repeats)

        reached = descend(first, RECOVERY_MARGIN)
        if reached.solvable and self.score(reached) < self.score(self.best):
            # Where recovery is dear, the penalty alone stops just short of it.
            miss = np.maximum(np.abs(reached.recovery - 1) - self.tolerance, 0)
            if 0 < miss.max() < NEAR_MISS:
                descend(reached.encodes.vector, RECOVERY_MARGIN + 2 * miss + 0.002)

    def share(self) -> None:
        """Descend in k and in repeats a = 1 + spare·softmax(z), round them, and descend in k again."""
        encodes, repeats = self.best.encodes, self.best.repeats
        size, spare = len(encodes.vector), int(repeats.sum()) - len(repeats)

        def shares(x: np.ndarray) -> np.ndarray:
            return np.exp(x[size:]) / np.exp(x[size:]).sum()

        def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
            p = shares(x)
            value, by_k, by_repeats = self.penalised(encodes.moved(x[:size]), 1 + spare * p)
            return value, np.concatenate([by_k, spare * p * (by_repeats - p @ by_repeats)])

        bounds = np.concatenate([self.limits(encodes), np.full(len(repeats), 8.0)])
        x = _descend(objective, np.concatenate([encodes.vector, 0.0 * repeats]), bounds, SHARE_STEPS)
        wanted = 1 + spare * shares(x)
        whole = np.floor(wanted).astype(int)
        whole[np.argsort(whole - wanted, kind="stable")[: repeats.sum() - whole.sum()]] += 1
        self.move(encodes.moved(x[:size]), whole, ROUNDED_STEPS)


def optimise(
    problem: Problem, counts: Shape, readouts: int, bounds: np.ndarray, goal: Goal
) -> tuple[Cost, Cost]:
    """The central encodes and the best that were found within |k| ≤ bounds. Every call gives the same.

    Where the recovery cannot be brought within the goal, it may be as far off as with the central encodes.
    """
    first = central(counts)
    start = Cost(problem, first, even_repeats(first, readouts))
    if not start.solvable:
        raise InputError(
            f"{len(first.k)} central encodes cannot tell the {len(problem.volumes)} compartments apart "
            "(label 0 is one). Give more --encodes, or merge labels."
        )
    if (start.leakage <= 1e-9 * problem.offset + 1e-18).any():
        return start, start
    search = _Search(start, bounds, goal, np.full(len(problem.targets), goal.tolerance))
    _explore(search)
    if not search.recovers(search.best):
        search = _Search(start, bounds, goal, np.maximum(np.abs(start.recovery - 1), goal.tolerance))
        _explore(search)
    return start, search.best


def _explore(search: _Search) -> None:
    start, goal, rng = search.start, search.goal, np.random.default_rng(0)
    first = start.encodes
    centred = [steps - steps.mean() for steps in first.axes]
    for attempt in range(goal.starts):
        if attempt < 4:
            axes = [steps * (1.0, 1.0, 0.75, 1.3)[attempt] for steps in (centred if attempt else first.axes)]
        else:
            axes = [steps * rng.uniform(0.6, 1.6) + rng.normal(0, 0.2, len(steps)) for steps in centred]
        search.move(Encodes(axes, True), start.repeats, START_STEPS)
    if goal.free:
        k = search.best.encodes.k
        jitter = rng.normal(0, 0.03, k.shape)  # symmetric encodes are a saddle point
        search.move(Encodes(list((k + jitter).T), False), search.best.repeats, FREE_STEPS)
    if goal.share and start.repeats.sum() > len(first.k):
        search.share()


def central_subsets(problem: Problem, largest: Shape, chosen: Shape) -> list[tuple[Shape, Cost]]:
    """Central blocks with one readout an encode: the chosen one, and those that beat all smaller."""
    sizes = [sorted({min(n, most) for n in SUBSET_SIZES}) for most in largest]
    blocks = {as_shape(block) for block in product(*sizes) if np.prod(block) <= LARGEST_SUBSET} | {chosen}
    kept: list[tuple[Shape, Cost]] = []
    least = np.inf
    for count in sorted({int(np.prod(block)) for block in blocks}):
        same = sorted(block for block in blocks if np.prod(block) == count)
        costs = {block: Cost(problem, central(block), np.ones(count)) for block in same}
        best = min(same, key=lambda block: costs[block].leakage.sum())
        if better := costs[best].leakage.sum() < 0.9 * least:
            least = costs[best].leakage.sum()
        kept += [(block, costs[block]) for block in same if block == chosen or (better and block == best)]
    return kept
