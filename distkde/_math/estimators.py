"""The estimators that there are, and which one the settings mean."""

from dataclasses import asdict

from distkde._errors import InputError
from distkde._math.choosing.estimator import Likelihood
from distkde._math.estimator import Estimator
from distkde._math.likelihood.boundary import Boundary
from distkde._math.paper.estimator import Paper, PaperBeside
from distkde._settings import AUTO, Settings
from distkde._variables import BY_ESTIMATOR, Variable, selected

ESTIMATORS: dict[str, type[Estimator]] = {each.name: each for each in (Paper, Likelihood)}


def estimators_for(settings: Settings) -> list[type[Estimator]]:
    """Return the estimator that is asked for, after those that it builds on."""
    if (name := settings.estimator) == AUTO:
        name = Paper.name if settings.paper_options else Likelihood.name
    if name == Paper.name and settings.likelihood_options:
        cause = (settings.paper_options or ["estimator"])[0]
        raise InputError(
            f"{settings.likelihood_options[0]} is a setting of the likelihood estimator, but "
            f"{cause} asks for the paper's. Leave one out, or give estimator='likelihood'."
        )
    if name not in ESTIMATORS:
        raise InputError(f"estimator must be {', '.join(ESTIMATORS)} or auto, not {name!r:.80}")
    return [ESTIMATORS[each] for each in (*ESTIMATORS[name].builds_on, name)]


def as_a_team(estimators: list[Estimator]) -> list[Estimator]:
    """Return the stored estimators as they work together, with any of the boundary among them."""
    *others, last = (each for each in estimators if each.name in ESTIMATORS)
    boundary = [Boundary(last)] if isinstance(last, Likelihood) and last.edge else []
    return [*(PaperBeside(**asdict(each)) for each in others), *boundary, last]


def variables_for(settings: Settings) -> list[Variable]:
    """Return all the variables that a result of these settings may have."""
    given = {
        each.name: each for kind in estimators_for(settings) for each in BY_ESTIMATOR[kind.name]
    }
    return selected(list(given.values()), settings.variables, settings.dtype)
