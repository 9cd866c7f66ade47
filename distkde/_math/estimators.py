"""The estimators that there are, and which one the settings mean."""

from distkde._errors import InputError
from distkde._math.estimator import Estimator
from distkde._math.paper.estimator import Paper
from distkde._settings import AUTO, Settings

ESTIMATORS: dict[str, type[Estimator]] = {each.name: each for each in (Paper,)}


def estimators_for(settings: Settings) -> list[type[Estimator]]:
    """The one that is asked for comes last, after those that it builds on."""
    name = Paper.name if settings.estimator == AUTO else settings.estimator
    if name not in ESTIMATORS:
        raise InputError(f"estimator must be {', '.join(ESTIMATORS)} or auto, not {name!r:.80}")
    return [ESTIMATORS[each] for each in (*ESTIMATORS[name].builds_on, name)]
