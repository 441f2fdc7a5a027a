"""Scores several methods on one scene."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from ..sensor.calibration import Calibration
from ..sensor.packet import Packet
from .methods import Method
from .rates import Score, Truth


@dataclass
class Comparison:
    """The scores of several methods, by name."""

    scores: dict[str, Score] = field(default_factory=dict)
    # Each method's depth of the first frame, after its confidence threshold.
    examples: dict[str, NDArray] = field(default_factory=dict)

    def add(
        self,
        name: str,
        threshold: float,
        truth: Truth,
        depth: NDArray,
        confidence: NDArray | None = None,
    ) -> None:
        """Score one frame of one method. `depth` is in metres, before the confidence threshold."""
        if name not in self.scores:
            self.scores[name] = Score(threshold)
            rejected = confidence is not None and confidence < threshold
            self.examples[name] = np.where(rejected, np.nan, depth)
        self.scores[name].add(truth, depth, confidence)

    def merge(self, other: "Comparison") -> None:
        for name, score in other.scores.items():
            self.scores.setdefault(name, Score(score.threshold)).merge(score)
            self.examples.setdefault(name, other.examples[name])


def compare(
    frames: Iterable[tuple[Packet, NDArray | Truth]],
    calibration: Calibration,
    methods: Sequence[Method],
    backend: str = "auto",
) -> Comparison:
    """Decode and score each frame with each method. `frames` pairs packets with true depth."""
    comparison, truth = Comparison(), None
    decoders = [method.open(calibration, backend) for method in methods]
    for packet, true_depth in frames:
        if isinstance(true_depth, Truth):
            truth = true_depth
        elif truth is None or truth.depth is not true_depth:
            truth = Truth(true_depth)
        for method, decode in zip(methods, decoders, strict=True):
            comparison.add(
                method.name, method.settings.confidence_threshold, truth, *decode(packet)
            )
    return comparison
