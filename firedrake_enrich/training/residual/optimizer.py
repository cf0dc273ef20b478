"""The interface of the optimizers."""

from typing import Any, Protocol

from ...prior.model import Model


class Optimizer(Protocol):
    """What training needs of an optimizer. All methods are collective."""

    def step(self, iteration: int, model: Model) -> tuple[Model, float]:
        """Return the next model, and a loss on this iteration's points."""

    def settle(self) -> None:
        """Make the remaining steps less noisy, and up to eight times as slow."""

    def state(self) -> dict[str, Any]:
        """Return what a resumed run needs."""

    def restore(self, state: dict[str, Any]) -> None:
        """Continue from `state`."""
