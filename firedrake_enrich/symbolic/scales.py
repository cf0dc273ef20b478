"""How large a solution is, and over what length it varies, as graphs in the parameters."""

from dataclasses import dataclass, field

from ..geometry.domain import Domain
from ..prior.calculus import is_rate, partial
from ..prior.graph import ONE, ZERO, Node, Symbol, apply, constant, leaf, substitute, symbols, total
from .inputs import normalised_parameters


@dataclass(frozen=True)
class Scales:
    """Fits over the parameters. Each list holds a constant, then one slope per parameter.

    `log_size` and `log_frequency` are linear in the normalised parameters. A component's `offset` is linear in the
    raw ones. `axis_frequency` is the typical wave number along each axis. In a mixed space, `log_ratios` has for each
    component its size over `log_size`.
    """

    log_size: list[float]
    log_frequency: list[float]
    offset: list[list[float]]
    axis_frequency: list[float]
    log_ratios: list[list[float]] = field(default_factory=list)

    @staticmethod
    def _exponential(fit: list[float], domain: Domain) -> Node:
        level, *slopes = fit
        trend = total(t * slope for t, slope in zip(normalised_parameters(domain), slopes))
        return apply("exp", level + trend)

    def _ratio(self, domain: Domain, component: int) -> Node:
        return self._exponential(self.log_ratios[component], domain) if self.log_ratios else ONE

    def size(self, domain: Domain, component: int = 0) -> Node:
        """Return how far a component's field strays from its offset."""
        return self._exponential(self.log_size, domain) * self._ratio(domain, component)

    def frequency(self, domain: Domain) -> Node:
        """Return the inverse of the length over which the solution varies."""
        return self._exponential(self.log_frequency, domain)

    def sensitivity(self, row: Node, domain: Domain, pace: float = 0.0) -> Node:
        """Return how much a row would change if u did so by its own size, at its own length and at some `pace`."""
        size = self._exponential(self.log_size, domain)
        frequency = self.frequency(domain)
        offsets = self.offsets()

        def typical(symbol: Symbol) -> Node | None:
            if symbol.kind != "u":
                return None
            own = self.size(domain, symbol.entry)
            if not symbol.axes:
                return offsets[symbol.entry] + 0.5 * own
            return 0.5 * own * frequency if len(symbol.axes) == 1 and not is_rate(symbol) else ZERO

        changes = []
        for symbol in symbols([row], "u"):
            in_space = frequency ** (len(symbol.axes) - is_rate(symbol)) * self._ratio(domain, symbol.entry)
            changes.append(partial(row, symbol) * (in_space * pace if is_rate(symbol) else in_space))
        norm = apply("sqrt", total(change * change for change in substitute(changes, typical)))
        return size * apply("where", norm, norm, 1)

    def offsets(self) -> list[Node]:
        """Return each component's mean level."""
        offsets = []
        for level, *slopes in self.offset:
            trend = total(leaf("mu", j) * slope for j, slope in enumerate(slopes))
            offsets.append(constant(level) + trend)
        return offsets
