"""Holds each solver's values, stated errors and gradients on a random problem against stock Firedrake's."""

import contextlib
import warnings
from dataclasses import dataclass, field, replace
from unittest import mock

import numpy as np
from _random_problems import Stock, draw, fitted_mesh, parameters, poor_prior, problem_of

import firedrake_enrich as fe
from firedrake_enrich.batch.model import BatchedModel
from firedrake_enrich.problem.parameters import assigned
from firedrake_enrich.reduced.model import ReducedModel

ROUTES = "standard", "additive", "multiplicative", "trained", "adaptive", "learning"
GRADIENT_TOLERANCE = 1e-5
FACTOR = 3


@dataclass
class Verdict:
    """What one solver did on one problem. `ratios` are errors over estimates, where the truth is known well enough."""

    faults: list = field(default_factory=list)
    warnings: list = field(default_factory=list)
    ratios: dict = field(default_factory=dict)
    gradient_error: float = 0.0
    out_of_reach: bool = False
    unknowns: int = 0

    @property
    def is_wrong(self):
        return bool(self.faults) or self.gradient_error > GRADIENT_TOLERANCE


class Trial:
    """One seed's problem and design."""

    def __init__(self, seed, draw=draw):
        self.recipe = recipe = draw(seed)
        mu = parameters(recipe)
        self._differenced = list(mu)[seed % len(mu)]
        self.design = mu.sample(1, seed, log=["k"])[0]
        # Two solves on a mesh that follows the features. Their difference bounds the error of the second.
        degree = {1: 5, 2: 4 - bool(recipe.signal), 3: 3}[recipe.dimension]
        mesh = fitted_mesh(recipe, self.design)
        self.rough = Stock(recipe, self.design, mesh, degree - 1, steps=3)
        self.truth = Stock(recipe, self.design, mesh, degree, steps=6, threshold=self.rough.threshold)
        self.problem = problem_of(recipe, self.rough.threshold)

    def solver(self, route):
        recipe, problem = self.recipe, self.problem
        if route == "standard":
            return fe.StandardSolver(problem)
        if route == "multiplicative" and recipe.physics != "elasticity" and not recipe.second:
            return fe.MultiplicativeSolver(problem, poor_prior(recipe))
        if route in ("additive", "multiplicative"):
            return fe.AdditiveSolver(problem, poor_prior(recipe))
        if route == "trained":
            with warnings.catch_warnings(action="ignore"):  # of a small gain
                prior = fe.train(problem, iterations=8, network=fe.MLP([10, 10]), measure=False)
            return fe.AdditiveSolver(problem, prior)
        if route == "adaptive":
            most = 1500 if recipe.signal else 8000 if recipe.dimension == 3 else 20_000  # the default would take hours
            return fe.AdaptiveSolver(problem, None, recipe.tolerance, output=recipe.goal, max_unknowns=most)
        solver = fe.LearningSolver(problem, recipe.tolerance, recipe.goal)
        solver.solve_many(problem.parameters.sample(8 if recipe.signal else 30, seed=1000, log=["k"]))
        return solver

    def judge(self, route, batched=True):
        """Solve, with batches allowed or not."""
        verdict = Verdict()
        switch = contextlib.nullcontext() if batched else mock.patch.object(BatchedModel, "expect", return_value=False)
        with switch, warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always", UserWarning)
            solver = self.solver(route)
            try:
                solution = solver.solve(**self.design)
            except fe.ToleranceError as miss:
                solution, verdict.out_of_reach = miss.solution, True
            verdict.unknowns = solution.space.dim()
            self._judge_errors(route, solution, verdict)
            verdict.warnings = [str(one.message) for one in seen if one.category is UserWarning]
            if not self.recipe.signal and not verdict.out_of_reach:  # in time, a gradient is itself a difference
                self._judge_gradients(solver, solution, verdict)
        return verdict

    def _fields_at_points(self, solution):
        values = solution.at(self.truth.points)
        return values.T if self.recipe.second else [values]

    def _judge_errors(self, route, solution, verdict):
        rough, truth, goal = self.rough, self.truth, self.recipe.goal
        in_l2 = truth.distance(self._fields_at_points(solution))
        found = {None: (in_l2, solution.estimate(), truth.distance(rough.values), 1)}
        for name, right in truth.outputs.items():
            gaps = solution.output(name) - right, solution.output_error(name), rough.outputs[name] - right, right
            found[name] = tuple(np.linalg.norm(gap) for gap in gaps)
        for name, (error, stated, uncertainty, size) in found.items():
            uncertainty += 1e-10 * size
            if error - uncertainty > FACTOR * stated:
                verdict.faults.append(f"{name or 'L2'}: error {error / size:.1e}, stated {stated / size:.1e}")
            if error > 3 * uncertainty and stated:
                verdict.ratios[name or "L2"] = error / stated
        error, _, uncertainty, size = found[goal]
        if route == "learning":  # whose tolerance is a distance from the plain solve with the same steps
            plain = self._plain(solution)
            error = (
                np.linalg.norm(solution.output(goal) - plain.output(goal)) if goal else solution.relative_error(plain)
            )
            uncertainty = 0
        if route in ("adaptive", "learning") and not verdict.out_of_reach:
            if error - uncertainty > self.recipe.tolerance * size:
                verdict.faults.append(
                    f"{goal or 'L2'}: error {error / size:.1e}, tolerance {self.recipe.tolerance:.1e}"
                )

    def _plain(self, solution):
        solver = fe.StandardSolver(self.problem)
        with assigned(self.problem.parameters, self.design):
            return solver.unpack(
                solver.model.solve(
                    replace(solution.result.states.labels, is_open=False) if self.recipe.signal else None
                )
            )

    def _judge_gradients(self, solver, solution, verdict):
        """Compare with differences of the same solver's outputs, for one parameter, where two steps agree on those."""
        names = [name for name in self.problem.outputs if name not in ("highest", "above")]
        gradients = {name: solution.gradient(name) for name in names}
        for parameter, value in self.design.items():
            moves_an_edge = parameter == "a" and self.recipe.source == "moving"
            derivatives = {name: np.ravel(gradients[name][parameter]) for name in names}
            is_unknown = any(np.isnan(own).any() for own in derivatives.values())
            if is_unknown and not moves_an_edge:
                verdict.gradient_error = np.inf
            if is_unknown or parameter != self._differenced:
                continue
            scale = 0.5 - value if parameter == "b" and self.recipe.physics == "elasticity" else value
            scale = max(scale, 0.1) if parameter == "b" and self.recipe.physics != "elasticity" else scale
            scale = self.recipe.width if parameter == "a" and self.recipe.source in ("peak", "moving") else scale
            step, near = 2e-3 * scale, {}
            for offset in (-4, -2, -1, 1, 2, 4):
                try:
                    near[offset] = solver.solve(**self.design | {parameter: value + offset * step})
                except fe.ToleranceError as miss:
                    near[offset] = miss.solution
            if any(other.space != solution.space for other in near.values()):
                continue
            for name in names:
                at = {offset: np.ravel(other.output(name)) for offset, other in near.items()}
                fine, rough = ((8 * (at[n] - at[-n]) - at[2 * n] + at[-2 * n]) / (12 * n * step) for n in (1, 2))
                size = max(abs(fine).max(), 1e-3 * abs(at[1]).max() / scale)
                uncertainty = 3 * abs(fine - rough).max()
                if isinstance(
                    solution.result.source, ReducedModel
                ):  # whose neighbours may come from the mesh, or from more modes
                    uncertainty += 3 * max(np.max(other.output_error(name)) for other in near.values()) / step
                verdict.gradient_error = max(
                    verdict.gradient_error, (abs(derivatives[name] - fine).max() - uncertainty) / size
                )
