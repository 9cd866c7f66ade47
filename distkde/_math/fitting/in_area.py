"""The edge correction of the fit without a support, along the outline of a study area."""

import math

from distkde._math.jit import Floats, helper
from distkde._math.spatial.outline import gather_edges, share_left
from distkde._math.spatial.tree import Tree

# In bandwidths: how far edges count, what is simplified, and the step of the quadrature.
_REACH, _DETAIL, _PIECE = 3.2, 0.15, 0.4
_GAUSS_NODE = 0.5 / math.sqrt(3)


@helper
def log_fit_of_uniform(
    outline: Tree, x: Floats, axes: Floats, h: float, trust: float, edges: Floats
) -> float:
    """Return the log of the fit to a density of 1 that ends at the outline.

    By the divergence theorem, the moments of the kernel k over the area are integrals along its
    edges, whose outward normal is n:

        ∫ k = π − ∮ k dθ / 2      ∫ k u = −∮ k n ds / 2      ∫ k u uᵀ = (I ∫ k − ∮ k u nᵀ ds) / 2
    """
    count = gather_edges(outline, x, axes, h, _REACH, _DETAIL, edges)
    hidden = u = v = uu = uv = vv = 0.0
    for edge in edges[:count]:
        length = math.hypot(edge[2] - edge[0], edge[3] - edge[1]) + 1e-300
        nu, nv = (edge[3] - edge[1]) / length, (edge[0] - edge[2]) / length
        gap, first = edge[0] * nu + edge[1] * nv, edge[1] * nu - edge[0] * nv
        half_chord = math.sqrt(max(_REACH**2 - gap * gap, 0.0))
        low, high = max(first, -half_chord), min(first + length, half_chord)
        if low >= high:
            continue
        # The angle is exact, and what remains of k dθ is smooth even through the place itself.
        hidden += math.atan2(gap * (high - low), gap * gap + low * high)
        pieces, along, moment = int((high - low) / _PIECE) + 1, 0.0, 0.0
        step = (high - low) / pieces
        for node in range(2 * pieces):
            t = low + step * (node // 2 + 0.5 + (_GAUSS_NODE if node % 2 else -_GAUSS_NODE))
            square = gap * gap + t * t + 1e-300
            lack = -math.expm1(-square)
            hidden -= gap * lack / square * step / 2
            along, moment = along + (1 - lack) * step / 2, moment + t * (1 - lack) * step / 2
        own_u, own_v = gap * nu * along - nv * moment, gap * nv * along + nu * moment
        u, v = u - nu * along, v - nv * along
        uu, uv, vv = uu - own_u * nu, uv - (own_u * nv + own_v * nu) / 2, vv - own_v * nv
    mass = share_left(hidden / (2 * math.pi))
    per_mass = 1 / (2 * math.pi * mass)
    u, v = u * per_mass, v * per_mass
    uu = max(0.5 + trust * (uu * per_mass - u * u), (1 - trust) / 2)
    vv = max(0.5 + trust * (vv * per_mass - v * v), (1 - trust) / 2)
    uv = trust * (uv * per_mass - u * v)
    determinant = max(uu * vv - uv * uv, (1 - trust) * (uu + vv) / 4)
    distance2 = (vv * u * u - 2 * uv * u * v + uu * v * v) / determinant
    # In an area far thinner than the kernel, the errors of the moments would take over.
    distance2 = min(max(distance2, 0.0), _REACH**2)
    return math.log(mass) - (trust > 0) * distance2 / 2 - math.log(4 * determinant) / 2
