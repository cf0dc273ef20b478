"""The interface of the ansatz's terms.

Terms build an expression graph and nothing else. So the derivative pass, the generated kernel and the file format
serve a new one as they are.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

from ...prior.graph import Node, leaf, symbols


class Term(Protocol):
    """One step from the network's outputs to the prior."""

    def __call__(self, u: Node, component: int, new_output: Callable[[], Node]) -> Node:
        """Return a component `u` of the prior so far, with this term. Each `new_output` is one more of the network."""


def compose(terms: Sequence[Term], components: int) -> list[Node]:
    """Return each component of the prior in terms of the network's outputs ``w``. Each starts as one of them."""
    numbers = itertools.count()

    def new_output() -> Node:
        return leaf("w", next(numbers))

    outputs = []
    for component in range(components):
        u = new_output()
        for term in terms:
            u = term(u, component, new_output)
        outputs.append(u)
    return outputs


@dataclass(frozen=True)
class Scale:
    """Multiplies each component by its size, so that the terms before this one are of order 1."""

    sizes: Sequence[Node]

    def __call__(self, u: Node, component: int, new_output: Callable[[], Node]) -> Node:
        return self.sizes[component] * u


@dataclass(frozen=True)
class Offset:
    """Adds each component's level."""

    levels: Sequence[Node]

    def __call__(self, u: Node, component: int, new_output: Callable[[], Node]) -> Node:
        return self.levels[component] + u


def output_count(outputs: Sequence[Node]) -> int:
    """Return how many values the network has to give."""
    return max(symbol.entry for symbol in symbols(outputs, "w")) + 1
