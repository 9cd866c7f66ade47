"""The choice for a chain. It is made on one row of each run, and then applied to all of them.

To leave a row of the thinned chain out of its own estimate is to hold out its whole run.
"""

from dataclasses import replace
from functools import partial

from distkde._math import thresholds
from distkde._math.choosing import default
from distkde._math.choosing.trials import Candidate
from distkde._math.likelihood import preparation
from distkde._math.likelihood.model import LikelihoodModel
from distkde._math.measuring.pilot import Pilot
from distkde._math.mixture.model import Mixture
from distkde._math.mixture.sample import plain_mixtures, sample_of
from distkde._math.volumes.support import usual_neighbours
from distkde._settings import AUTO, Settings


def choose(settings: Settings, pilot: Pilot) -> Candidate:
    """Return the model for all the rows, which smooths as for the draws that they are worth."""
    thinned, dim = pilot.thinned, pilot.dimension(settings.dim)
    # If a row's neighbours are all of its own run, the support would be that of the path.
    is_path = dim > 1 and pilot.rows_per_draw > usual_neighbours(dim)
    if is_path and settings.support == settings.order == AUTO:
        settings = replace(settings, support="everywhere")
    best = default.choose(settings, thinned)
    totals = pilot.whole.totals
    growth, model = totals.weight / thinned.whole.totals.weight, best.model
    draw_weight = max(pilot.rows_per_draw * totals.typical_weight, growth * model.typical_weight)
    model = replace(model, typical_weight=growth * model.typical_weight, draw_weight=draw_weight)
    model = replace(model, mixture=model.mixture and _on_all_rows(model, pilot, growth).document)
    if model.is_mixture_alone:
        return best._replace(model=model)
    # The variance of a fit knows of rows that are copies, and not of the others in their run.
    of_sites = preparation.totals_of(pilot.prepare(model.base or model)).typical_weight
    copies = draw_weight / (of_sites if model.merges_copies else totals.typical_weight)
    # The fit trusts the curvature by the number of rows, and should by that of the draws.
    trust = 1 / (1 + thresholds.PRIOR_POINTS * dim / model.neighbours)
    return best._replace(
        model=replace(model, copies=max(copies, 1), curvature=model.curvature * trust)
    )


def _on_all_rows(model: LikelihoodModel, pilot: Pilot, growth: float) -> Mixture:
    """Return a mixture with as many components, fitted again unless it has an edge."""
    assert model.mixture
    mixture = Mixture.parse(model.mixture)
    if mixture.fade or not (sample := sample_of(pilot, model.dim, model.merges_copies)):
        return replace(mixture, draw_weight=growth * mixture.draw_weight)
    # Its prior and its variance count draws. Second moments have twice as many as the mean has.
    draw_weight = max(model.draw_weight / 2, sample.draw_weight)
    draws = replace(sample.draws, weights=sample.draws.weights * sample.draw_weight / draw_weight)
    call = partial(plain_mixtures, sample._replace(draws=draws, draw_weight=draw_weight))
    return pilot.run("tune-mixture", [partial(call, len(mixture.coefficients), True)])[0][0]
