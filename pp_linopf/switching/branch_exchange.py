"""Branch exchange with seeded restarts.

An exchange closes an open branch and opens another on the loop that this makes. With constant nodal currents, it adds
one circulating current to that loop, so all exchanges are estimated at once from the loop matrix. The radial topologies
that this finds are then evaluated by their AC power flow.
"""

import copy
from collections.abc import Callable

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.switching.problem import SwitchingProblem, TreeFlow

_RESTARTS_PER_LOOP = 12
_WORK = 3e7
"""With voltages or limits in view, restarts end once about this many numbers per loop have been computed."""

_ROUNDS = 2
"""Rounds of branch exchange with restarts. The second begins at the best topology of the first."""

_JUDGED = 12
"""This many topologies with the best estimates get an AC power flow."""

_PENALTY = 1e3
"""A violation weighs this many times the first topology's objective, so any feasible topology is better."""


class _Exchanges:
    """A radial topology under constant currents, over the branches that lie on loops.

    Row t of `loops` is the loop of the open branch `ties[t]`; row n of `paths` leads from the source to node n.
    """

    def __init__(self, problem: SwitchingProblem, flow: TreeFlow, penalty: float, limited: bool) -> None:
        grid, data, tree = problem.grid, problem.grid.branches, flow.tree
        self.problem, self.flow, self.penalty, self.limited = problem, flow, penalty, limited
        self.which = which = np.flatnonzero(grid.tree.on_loop)
        self.ties = np.flatnonzero(~flow.closed[which])
        self.z, self.hat, self.switchable = data.z[0, which], flow.hat[which], problem.switchable[which]
        self.cost = problem.closing_cost[which]
        self.operations = problem.operations(flow.closed)
        self.score = flow.objective + penalty * flow.excess * limited
        self.work = 0.0
        rows, in_tree = np.arange(len(self.ties)), np.flatnonzero(flow.closed)
        ends = np.zeros((len(rows), grid.nodes))
        ends[rows, data.start[which[self.ties]]] += 1
        ends[rows, data.end[which[self.ties]]] -= 1
        loops = np.zeros((len(rows), len(flow.closed)))
        loops[:, in_tree[tree.branch]] = tree.below(ends)[:, tree.branch] * tree.sign
        self.loops = loops[:, which]
        self.loops[rows, self.ties] = 1.0
        self.vm, self.paths = flow.vm, None
        if limited or "voltage_deviation" in problem.weights:
            self.paths = tree.along((which[:, None] == in_tree).astype(float))
            offset = np.zeros(grid.nodes)
            offset[grid.tree.roots] = 1 - problem.source_voltages
            self.idle_drop = (np.log(problem.ratio) + offset[data.start] - offset[data.end])[which]

    def copy(self) -> "_Exchanges":
        twin = copy.copy(self)
        twin.loops, twin.ties = self.loops.copy(), self.ties.copy()
        twin.paths = None if self.paths is None else self.paths.copy()
        return twin

    def closed(self, ties: Array) -> Array:
        closed = np.ones(len(self.flow.closed), bool)
        closed[self.which[ties]] = False
        return closed

    def moves(self) -> tuple[Array, Array]:
        allowed = self.switchable.copy()
        allowed[self.ties] = False
        return np.divmod(np.flatnonzero((self.loops != 0) & allowed), len(allowed))

    def _voltages(self, loop: Array, branch: Array, circulating: Array) -> Array:
        assert self.paths is not None
        z = self.z.conj()
        around = self.loops @ ((z * self.hat).real + self.idle_drop)
        around = around[loop] - (circulating * (np.abs(self.loops) @ z)[loop]).real
        by_r, by_x = ((self.loops * part) @ self.paths for part in (self.z.real, self.z.imag))
        change = circulating.real[:, None] * by_r[loop] + circulating.imag[:, None] * by_x[loop]
        return self.vm + change + self.paths[branch] * (self.loops[loop, branch] * around)[:, None]

    def _of_state(self, vm: Array, hat: Array, closed: Array) -> Array:
        """The terms of the score that depend on voltages and limits."""
        problem = self.problem
        total = problem.weights.get("voltage_deviation", 0.0) * ((vm - 1) ** 2 @ problem.bus_count)
        if self.limited:
            total = total + self.penalty * (
                problem.voltage_excess(vm) + problem.flow_excess(hat, self.flow.vm, self.which, closed)
            )
        return total

    def changes(self, loop: Array, branch: Array) -> Array:
        """What each exchange adds to the score."""
        problem, r = self.problem, self.z.real
        circulating = self.hat[branch] * self.loops[loop, branch]
        pull = self.loops @ (r * self.hat.real) + 1j * (self.loops @ (r * self.hat.imag))
        losses = (np.abs(self.loops) @ r)[loop] * np.abs(circulating) ** 2 - 2 * (circulating.conj() * pull[loop]).real
        operations = self.cost[self.ties[loop]] - self.cost[branch]
        change = problem.weights.get("losses", 0.0) * losses + problem.weights.get("switching", 0.0) * operations
        if np.isfinite(problem.most_switching):
            over = np.maximum(self.operations + np.append(operations, 0.0) - problem.most_switching, 0.0)
            change += _PENALTY * self.penalty * (over[:-1] - over[-1])
        if self.paths is not None:
            vm, now = self._voltages(loop, branch, circulating), self.closed(self.ties)[self.which]
            hat, closed = self.hat, now
            if self.limited:
                hat = self.hat - circulating[:, None] * self.loops[loop]
                closed = (now | (self.loops[loop] != 0)) & (np.arange(len(now)) != branch[:, None])
            change += self._of_state(vm, hat, closed) - self._of_state(self.vm, self.hat, now)
            self.work += vm.size * (1 + 2 * self.limited)
        return change

    def exchange(self, loop: int, branch: int, change: float) -> None:
        row = self.loops[loop] * self.loops[loop, branch]
        if self.paths is not None:
            circulating = self.hat[[branch]] * self.loops[loop, branch]
            self.vm = self._voltages(np.array([loop]), np.array([branch]), circulating)[0]
            on = np.flatnonzero(row)
            self.paths[on] -= row[on, None] * self.paths[branch]
        self.hat = self.hat - self.hat[branch] * row
        crossing = np.flatnonzero(self.loops[:, branch])
        self.loops[crossing] -= self.loops[crossing, branch, None] * row
        self.loops[loop] = row
        self.operations += self.cost[self.ties[loop]] - self.cost[branch]
        self.ties[loop], self.score = branch, self.score + change

    def descend(self) -> None:
        while len((moves := self.moves())[0]):
            changes = self.changes(*moves)
            best = int(np.argmin(changes))
            if changes[best] > -1e-12 * self.penalty:
                return
            self.exchange(moves[0][best], moves[1][best], changes[best])

    def kick(self, rng: np.random.Generator) -> None:
        """A few random exchanges, on loops that touch each other."""
        near = np.ones(len(self.ties), bool)
        for _ in range(rng.integers(2, 6)):
            loop, branch = self.moves()
            if not len(options := np.flatnonzero(near[loop])):
                return
            pick = options[rng.integers(len(options), size=1)]
            self.exchange(loop[pick[0]], branch[pick[0]], self.changes(loop[pick], branch[pick])[0])
            near = np.abs(self.loops) @ np.abs(self.loops[loop[pick[0]]]) > 0


def search(
    problem: SwitchingProblem, start: Array, rng: np.random.Generator, limited: bool, has_time: Callable[[], bool]
) -> list[TreeFlow]:
    """The topologies that got a power flow, the best first. Without `limited`, limits are ignored."""
    first = problem.flow(start)
    penalty = _PENALTY * (abs(first.objective) + max(problem.weights.values()) * 1e-3)
    judged = {start.tobytes(): first}

    def score(flow: TreeFlow) -> float:
        return flow.objective + penalty * flow.excess * limited

    def judge(trees: list[Array]) -> TreeFlow:
        for closed in trees:
            if closed.tobytes() not in judged and problem.operations(closed) <= problem.most_switching:
                judged[closed.tobytes()] = problem.flow(closed)
        return min(judged.values(), key=score)

    best = first
    for _ in range(_ROUNDS if not start.all() else 0):
        current = _Exchanges(problem, best, penalty, limited)
        current.descend()
        found = {current.closed(current.ties).tobytes(): current.score}
        for _ in range(_RESTARTS_PER_LOOP * max(len(current.ties), 5)):
            if current.work > _WORK * min(len(current.ties), 5) or not has_time():
                break
            trial = current.copy()
            trial.kick(rng)
            trial.descend()
            found[trial.closed(trial.ties).tobytes()] = trial.score
            current.work = trial.work
            # Accepting slightly worse topologies lets the search escape a local minimum.
            if trial.score < current.score + 2e-3 * abs(min(found.values())) * rng.exponential():
                current = trial
        best, before = judge([np.frombuffer(key, bool) for key in sorted(found, key=found.__getitem__)[:_JUDGED]]), None
        while best is not before and has_time():
            around = _Exchanges(problem, best, penalty, limited)
            loop, branch = around.moves()
            nearest = np.argsort(around.changes(loop, branch), kind="stable")[:_JUDGED]
            rows = np.arange(len(around.ties))
            best, before = (
                judge([around.closed(np.where(rows == loop[i], branch[i], around.ties)) for i in nearest]),
                best,
            )
        if not has_time():
            break
    return sorted(judged.values(), key=score)
