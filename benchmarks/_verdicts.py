"""Holds each solver's values, stated errors and gradients on a random problem against stock Firedrake's."""

import contextlib
import functools
import warnings
from dataclasses import dataclass, field
from unittest import mock

import numpy as np
from _random_problems import Stock, draw, fitted_mesh, poor_prior, problem_of

import firedrake_enrich as fe
from firedrake_enrich.batch.model import BatchedModel
from firedrake_enrich.reduced.model import ReducedModel

ROUTES = "standard", "additive", "multiplicative", "trained", "adaptive", "learning"
GRADIENT_TOLERANCE = 1e-5
FACTOR = 3
OF_QUADRATURE = "Quadrature of degree", "A conditional of the equation", "A coefficient or the source has a feature"


@dataclass
class Verdict:
    """What one solver did on one problem. `ratios` are errors over estimates, where the truth is known well enough."""

    is_rough: bool
    faults: list = field(default_factory=list)
    warnings: list = field(default_factory=list)
    ratios: dict = field(default_factory=dict)
    gradient_error: float = 0.0
    out_of_reach: bool = False

    @property
    def is_silently_wrong(self):
        return bool(self.faults) and not self.warnings or self.gradient_error > GRADIENT_TOLERANCE

    @property
    def warns_needlessly(self):
        """Whether it warns of something else than a rule that cannot follow the data, though its errors hold."""
        idle = [text for text in self.warnings if not (self.is_rough and text.startswith(OF_QUADRATURE))]
        return bool(idle) and not self.faults


class Trial:
    """One seed's problem and design."""

    def __init__(self, seed):
        self.recipe = draw(seed)
        self.problem = problem_of(self.recipe)
        self._differenced = list(self.problem.parameters)[seed % len(self.problem.parameters)]
        self.design = self.problem.parameters.sample(1, seed, log=["k"])[0]

    @functools.cached_property
    def truths(self):
        """Two solves on a mesh that follows the features. Their difference bounds the error of the second."""
        recipe, degree = self.recipe, {1: 5, 2: 4, 3: 3}[self.recipe.dimension]
        mesh = fitted_mesh(recipe, self.design)
        return [Stock(recipe, self.design, mesh, own, 2 * own + 2) for own in (degree - 1, degree)]

    @functools.cached_property
    def plain(self):
        """Two solves on the problem's own space, with generous rules."""
        recipe, degrees = self.recipe, {1: (100, 120), 2: (40, 50), 3: (14, 15)}[self.recipe.dimension]
        return [Stock(recipe, self.design, self.problem.mesh, recipe.degree, degree) for degree in degrees]

    def solver(self, route):
        recipe, problem = self.recipe, self.problem
        if route == "standard":
            return fe.StandardSolver(problem)
        if route == "multiplicative" and recipe.physics != "elasticity":
            return fe.MultiplicativeSolver(problem, poor_prior(recipe))
        if route in ("additive", "multiplicative"):
            return fe.AdditiveSolver(problem, poor_prior(recipe))
        if route == "trained":
            with warnings.catch_warnings(action="ignore"):  # of a small gain
                prior = fe.train(problem, iterations=8, network=fe.MLP([10, 10]), measure=False)
            return fe.AdditiveSolver(problem, prior)
        if route == "adaptive":
            most = 700 if recipe.dimension == 3 else 1500
            return fe.AdaptiveSolver(problem, None, recipe.tolerance, output=recipe.goal, max_unknowns=most)
        solver = fe.LearningSolver(problem, recipe.tolerance, recipe.goal)
        solver.solve_many(problem.parameters.sample(30, seed=1000, log=["k"]))
        return solver

    def judge(self, route, batched=True):
        """Solve, with batches allowed or not."""
        verdict = Verdict(self.recipe.is_rough)
        switch = contextlib.nullcontext() if batched else mock.patch.object(BatchedModel, "expect", return_value=False)
        with switch, warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always", UserWarning)
            solver = self.solver(route)
            try:
                solution = solver.solve(**self.design)
            except fe.ToleranceError as miss:
                solution, verdict.out_of_reach = miss.solution, True
            self._judge_errors(route, solution, verdict)
            verdict.warnings = [str(one.message) for one in seen if one.category is UserWarning]
            self._judge_gradients(route, solver, solution, verdict)
        return verdict

    def _judge_errors(self, route, solution, verdict):
        rough, truth = self.plain if route == "learning" else self.truths
        found = {
            None: (truth.distance(solution.at(truth.points)), solution.estimate(), truth.distance(rough.values), 1)
        }
        for name, right in truth.outputs.items():
            gaps = solution.output(name) - right, solution.output_error(name), rough.outputs[name] - right, right
            found[name] = tuple(np.linalg.norm(gap) for gap in gaps)
        if route == "learning":  # no rule of Firedrake's follows the window's edges
            del found["window"]
        for name, (error, stated, uncertainty, size) in found.items():
            uncertainty += 1e-10 * size
            if error - uncertainty > FACTOR * stated:
                verdict.faults.append(f"{name or 'L2'}: error {error / size:.1e}, stated {stated / size:.1e}")
            has_tolerance = route in ("adaptive", "learning") and name == self.recipe.goal and not verdict.out_of_reach
            if has_tolerance and error - uncertainty > self.recipe.tolerance * size:
                verdict.faults.append(
                    f"{name or 'L2'}: error {error / size:.1e}, tolerance {self.recipe.tolerance:.1e}"
                )
            if error > 3 * uncertainty and stated:
                verdict.ratios[name or "L2"] = error / stated

    def _judge_gradients(self, route, solver, solution, verdict):
        """Compare with differences of the same solver's outputs, for one parameter, where two steps agree on those."""
        names = list(self.problem.outputs)
        gradients = {name: solution.gradient(name) for name in names}
        for parameter, value in self.design.items():
            moves_an_edge = parameter == "a" and self.recipe.source == "moving"
            derivatives = {name: np.ravel(gradients[name][parameter]) for name in names}
            if any(np.isnan(own).any() != moves_an_edge for own in derivatives.values()):
                verdict.gradient_error = np.inf
            if moves_an_edge or parameter != self._differenced:
                continue
            scale = 0.5 - value if parameter == "b" and self.recipe.physics == "elasticity" else value
            scale = max(scale, 0.1) if parameter == "b" and self.recipe.physics != "elasticity" else scale
            scale = self.recipe.width if parameter == "a" and self.recipe.source == "peak" else scale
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
