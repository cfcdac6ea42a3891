"""The smallest p-value of each shuffle, and the family-wise threshold that follows from them."""

import math
from dataclasses import dataclass, field
from typing import Any

ALPHA = 0.05


@dataclass
class Minima:
    shuffles: int = 0
    strongest: dict[int, float] = field(default_factory=dict)
    """The largest -log10(p) by shuffle, for only those shuffles that bear on the threshold."""

    def add(self, other: "Minima") -> None:
        self.shuffles = max(self.shuffles, other.shuffles)
        merged = {**self.strongest}
        for shuffle, strength in other.strongest.items():
            merged[shuffle] = max(strength, merged.get(shuffle, 0.0))
        ranked = sorted(merged.items(), key=lambda item: (-item[1], item[0]))
        _, _, last_rank = self._ranks()
        self.strongest = dict(ranked[:last_rank])

    def bar(self) -> float:
        """Return the -log10(p) that a test must pass to change anything."""
        return self._at(self._ranks()[2])

    def for_record(self) -> dict[str, Any]:
        """Under the null, some p-value falls strictly below `threshold` with probability at most `ALPHA`."""
        lower, threshold, upper = (10 ** -self._at(rank) for rank in self._ranks())
        return {
            "alpha": ALPHA,
            "shuffles": self.shuffles,
            "threshold": threshold,
            "lower": lower,
            "upper": upper,
        }

    def _ranks(self) -> tuple[int, int, int]:
        """Return the threshold's rank, between those of its 95% interval."""
        rank = int(ALPHA * (self.shuffles + 1))
        margin = math.ceil(1.96 * math.sqrt(ALPHA * (1 - ALPHA) * self.shuffles))
        return max(rank - margin, 1), rank, rank + margin + 1

    def _at(self, rank: int) -> float:
        if not 0 < rank <= len(self.strongest):
            return 0.0
        return sorted(self.strongest.values(), reverse=True)[rank - 1]
