"""The dimension: the scaling curve proposes one, and flat neighbourhoods must bear it out."""

from distkde._math import thresholds
from distkde._math.measuring.flatness import Flatness
from distkde._math.measuring.scaling import Scaling
from distkde._math.measuring.whitening import Covariance

_UNCLEAR = "the scaling curve has no clear plateau"


def choose_dimension(scaling: Scaling, flatness: Flatness, ambient_dim: int) -> tuple[int, str]:
    """Return the dimension, with the reason to doubt it if there is one."""
    best, *others = scaling.plateaus(ambient_dim)

    def is_borne_out(dim: int, slack: float = 0.0) -> bool:
        if dim == ambient_dim:
            return True
        plateau = scaling.plateau(dim)
        is_long = plateau.is_clear and plateau.octaves > thresholds.LONG_OCTAVES
        is_short_curve = dim == 1 and not is_long
        return flatness.is_flat(dim, is_short_curve * thresholds.SHARE_MARGIN - slack) or (
            plateau.is_clear and flatness.overlooks(scaling.neighbours_at(plateau.bandwidth))
        )

    # Clusters and many dimensions make the curve read low, but not by more than half. Noise makes
    # it read high, so without a clear plateau the least flat dimension wins. All of space is the
    # answer only if the curve says so, or if nothing less is flat.
    finest = flatness.finest_dimension
    most = min(max(2 * best.dim + 2, round(min(ambient_dim, 2 * finest)), 8), ambient_dim)
    first = best.dim if best.is_clear or best.dim == ambient_dim else 1
    candidates = [*range(first, most + 1), *range(1, first)]
    candidates.sort(key=lambda each: each == ambient_dim != best.dim)
    dim = next(filter(is_borne_out, candidates), 0)
    if not dim and Covariance(flatness.sites).rank == ambient_dim:
        dim = ambient_dim
    if not dim:
        return best.dim, f"{_UNCLEAR} that flat neighbourhoods bear out"
    rivals = [each for each in (best, *others) if each.dim != dim and each.is_clear]
    for rival in (each for each in rivals if each.octaves > thresholds.LONG_OCTAVES):
        if rival.dim > dim or is_borne_out(rival.dim):
            return dim, (
                f"the scaling curve has a second plateau, at {rival.dim} near bandwidth "
                f"{rival.bandwidth:.2g}"
            )
    if dim > best.dim and is_borne_out(best.dim, thresholds.SHARE_MARGIN):
        return dim, f"{_UNCLEAR}, and about half of the cloud looks {best.dim}-dimensional"
    if dim == ambient_dim != 3:
        return dim, ""  # Events in the plane are a map, and in many dimensions the curve reads low.
    if not scaling.plateau(dim).is_clear and abs(finest - dim) > max(0.5, dim / 4):
        return dim, _UNCLEAR
    if dim <= 3 and scaling.dissent(dim) > thresholds.MOST - thresholds.SHARE_MARGIN:
        return dim, "parts of the cloud differ in dimension, so there is no clear plateau for all"
    return dim, ""
