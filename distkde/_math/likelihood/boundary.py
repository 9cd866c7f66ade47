"""The distance and the direction to the edge of a model's support, as an estimator of their own.

So they cost nothing unless they are wanted, and an update weighs them apart from the density.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from distkde._math.edges.neighbourhoods import lengths_of
from distkde._math.edges.preparation import EDGE, changed_boxes
from distkde._math.estimator import Estimator, Forecast, Queries, Values
from distkde._math.jit import Bools, Floats
from distkde._math.likelihood import preparation
from distkde._math.likelihood.model import LikelihoodModel
from distkde._math.spatial.blocks import CHANGED, Blocks, Preparation, beside
from distkde._math.spatial.boxes import BoxTree, enclosing
from distkde._math.spatial.tree import WEIGHT, Tree

_SECONDS_PER_QUERY = 2e-7


@dataclass(frozen=True)
class Boundary(Estimator):
    """It follows from the model, and is not stored beside that."""

    model: LikelihoodModel

    name = "boundary"
    keeps_cells = True
    reach = math.inf

    @property
    def typical_bandwidth(self) -> float:
        return self.model.typical_bandwidth

    @property
    def attributes(self) -> dict[str, Any]:
        return {}

    @property
    def base(self) -> Estimator:
        return self.model.base or self.model

    @property
    def cells_identity(self) -> tuple[Any, ...]:
        own = self.model
        return self.base.cells_identity, own.dim, own.bounds, own.heaps, *own.edge_rules

    def continues(self, earlier: Estimator) -> bool:
        """Return whether its cells can be had by an update, which they can if heaps are new."""
        is_alike = (
            isinstance(earlier, Boundary) and self.model.edge_rules == earlier.model.edge_rules
        )
        return is_alike and self.base.continues(earlier.base or earlier)

    @property
    def reads_index(self) -> bool:
        return True

    def forecast(self, sample: Floats, points: int, queries: int) -> Forecast:
        return Forecast(0, queries * _SECONDS_PER_QUERY)

    def prepare(self, points: Blocks, stage: Preparation) -> Blocks:
        """Make its cells from those of the model's volumes, or from the points if it has none."""
        objects, model, boxes = stage.objects, self.model, enclosing(stage.points.boxes)[None]
        for key, tree in zip(preparation.AREA, stage.area or (), strict=False):
            objects.write(f"{stage.folder}/{key}", tree)
        if model.corrects_by_edge:  # Its cells have the edge already.
            for key in model.open_edge(points).keys:
                objects.copy(key, f"{stage.folder}/{key.rpartition('/')[2]}")
        else:
            volumes = preparation.stored_cloud(points).levels[-1] if model.volume_neighbours else []
            model.find_edge(volumes, stage)
        edge, changed = objects.get(key := f"{stage.folder}/{EDGE}", keep=False), boxes
        if stage.earlier:
            changed = changed_boxes(objects.get(f"{stage.earlier.folder}/{EDGE}", keep=False), edge)
        objects.write(f"{stage.folder}/{CHANGED}", [changed])
        return Blocks(objects, [key], boxes, np.array([edge.nbytes]), points.totals)

    def keys_of(self, references: Blocks) -> list[str]:
        area = [beside(references, name) for name in preparation.AREA if self.model.area]
        return self.model.open_edge(references).keys + area

    def evaluate(self, block: Tree, queries: Queries, references: Blocks) -> Values:
        places = block.records[:, :WEIGHT] if queries.unspread is None else queries.unspread
        distances, directions = self._ways(places, references)
        return {"boundary_distance": np.maximum(distances, 0), "boundary_direction": directions}

    def _ways(self, places: Floats, references: Blocks) -> tuple[Floats, Floats]:
        model, area = self.model, self.model.area and preparation.stored_area(references)
        search = model.edge_search(references.ambient_dim, area or None)
        edge = model.open_edge(references)
        return edge.ways(places, search.stated if search.fills_space else None, model.is_globe)

    def are_changed(self, boxes: Floats, references: Blocks) -> Bools:
        """Return in which boxes the latest update may have changed a distance.

        That takes a disc that came or went, and that is no further than the edge is now.
        """
        (low, high), changed = np.split(boxes, 2, axis=1), beside(references, CHANGED)
        reaches = abs(self._ways((low + high) / 2, references)[0]) + lengths_of(high - low) / 2
        is_near = BoxTree(references.source.read(changed)[0]).any_within
        return np.array(list(map(is_near, boxes, np.minimum(reaches, 1e100))))
