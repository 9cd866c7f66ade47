"""Which way a column's name points: longitude or latitude, east or north, or up."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

_ALIASES = {
    **dict.fromkeys(("lon", "lng", "long", "longitude"), "lon"),
    **dict.fromkeys(("lat", "latitude"), "lat"),
    **{name: name for name in ("x", "y", "z", "easting", "northing")},
}
_HEIGHT = "elevation|elev|ele|height|hgt|ht|altitude|alt"
_BEFORE_VERTICAL = "point|pt|pos|position|coord|ground|surface|terrain|gps|gnss|geodetic|msl"
_BEFORE_VERTICAL += "|ortho(metric)?|ell|ellip(soid(al)?)?|abs(olute)?"
_AFTER_VERTICAL = "in|[mck]?m|met(er|re)s?|(us ?)?(ft|feet|foot)|ftus|m? ?a ?s ?l|a?msl|agl|ahd|od"
_AFTER_VERTICAL += r"|(navd|ngvd|egm|wgs) ?\d*|above sea level|ortho(metric)?|ellip(soid(al)?)?"
_AFTER_VERTICAL += "|coord(inate)?|pos(ition)?|val(ue)?"
# Names of a third coordinate other than a bare z, from the surest to the least sure.
VERTICAL = {
    each: re.compile(rf"(({_BEFORE_VERTICAL}) ?)?({words})( ?({_AFTER_VERTICAL}))*")
    for each, words in (
        ("qualified z", "z"),
        ("height", f"{_HEIGHT}|h(?![a-z])|rl|reduced level|h(ö|oe)he"),
    )
}
MENTIONS_HEIGHT = re.compile(rf"\b({_HEIGHT}|z|depth)\b|elevation|height|altitude")

# As `_tokens` gives them. Each word on the left goes with any on the right.
_DEGREES = (
    "lon lng long longitude longitudes longitud longitudine longitudo langengrad laengengrad "
    "lengtegraad lengdegrad laengdegrad længdegrad pituusaste boylam bujur долгота довгота "
    "经度 經度 経度 경도",
    "lat latitude latitudes lattitude latitud latitudine latitudo breitengrad breedtegraad "
    "breddegrad leveysaste enlem lintang широта 纬度 緯度 위도",
)
# These also mean length and width.
_DEGREES_OR_SIZES = (
    "lange laenge lengte lengde længde długosc dlugosc delka pituus hosszusag kinh الطول",
    "breite breedte bredde szerokosc sirka leveys szelesseg vi العرض",
)
_LENGTHS = (
    "x east easting eastings rechtswert rechts rw ostwert ost øst oost este est leste восток 东 東",
    "y north northing northings hochwert hoch hw nordwert nord noord norte север 北",
)
_INITIALS = ("e", "n")
_DIRECTIONS = set(" ".join(_DEGREES + _LENGTHS).split()) - {"x", "y"}
# Words that say only that a column is a place, or in which system or unit.
_QUALIFIED = re.compile(
    r"(point|pt|pnt|pos|position|loc|location|site|station|cent(re|er|roid)|map|grid|intpt"
    r"|geo(m|metry|graphic)?|[ck]oo?r(d(s|inat[ae]?|enada|onnee)?)?|gps|gnss|wgs|nad|etrs|gda|sirgas"
    r"|epsg|utm|gk|lv|rd|os|osgb|bng|mga|nztm|proj|lambert|l|sp|stateplane|dd|dec|decimale?|deg|degrees?"
    r"|grados|in|m|km|ft|feet|met(er|re)s?|wert|value|座標|坐标|좌표|\d)*"
)
_WORD = re.compile(r"\d+|[^\W\d_]+")
_LONGEST_NAME = 40


class AxisPair(NamedTuple):
    east: int
    north: int
    is_degrees: bool
    is_sure: bool  # that they are a place, and not its error, a velocity or a size


def role(name: str) -> str | None:
    """The coordinate that a column name stands for, ignoring letter case and a unit."""
    word = re.sub(r"\s*[(\[].*[)\]]$|[_ ](m|ft|km|deg|dd|degrees)$", "", name.strip().lower())
    word = word.removeprefix("decimal")
    if "_" in word and _ALIASES.get(last := word.rpartition("_")[2]) in ("lon", "lat"):
        word = last
    vertical = (each for each, pattern in VERTICAL.items() if pattern.fullmatch(words_of(word)))
    return _ALIASES.get(word) or next(vertical, None)


def words_of(name: str) -> str:
    return re.sub(r"[\W_]+", " ", name.lower()).strip()


def names_coordinates(names: Sequence[str]) -> bool:
    """By their plain names, such as x and y."""
    roles = {role(name) for name in names}
    return any(roles >= pair for pair in ({"x", "y"}, {"lon", "lat"}, {"easting", "northing"}))


def axis_pairs(names: Sequence[str]) -> list[AxisPair]:
    """Columns whose names differ only in a word for east and one for north: POINT_X and POINT_Y."""
    tokens = [_tokens(name) if len(name) <= _LONGEST_NAME else [] for name in names]
    found: dict[tuple[int, int], AxisPair] = {}
    for words in (_DEGREES, _DEGREES_OR_SIZES, _LENGTHS, _INITIALS):
        is_degrees = words in (_DEGREES, _DEGREES_OR_SIZES)
        # Beside a word such as "latitude", a Y or an N only says the same again.
        easts, norths = (
            _by_remainder(tokens, own.split(), {*again.split(), initial} if is_degrees else set())
            for own, again, initial in zip(words, _LENGTHS, _INITIALS, strict=True)
        )
        for rest, east in easts.items():
            if (north := norths.get(rest, east)) != east:
                is_sure = words != _DEGREES_OR_SIZES and all(map(_QUALIFIED.fullmatch, rest))
                pair = AxisPair(east, north, is_degrees, is_sure)
                found[east, north] = max(found.get((east, north), pair), pair)  # degrees, then sure
    return list(found.values())


def names_a_place(names: Sequence[str]) -> bool:
    return names_coordinates(names) or any(each.is_sure for each in axis_pairs(names))


def is_north_first(names: Sequence[str]) -> bool:
    return any((each.north, each.east) == (0, 1) for each in axis_pairs(names[:2]))


def _tokens(name: str) -> list[str]:
    """Its words and numbers, in lower case and without accents or a unit in brackets."""
    # Surveyors' x is north, so a word overrules the letter: X (Northing).
    glossed = re.fullmatch(r"[xyXY][\W_]+(.+)", name.strip())
    if glossed and _DIRECTIONS & set(gloss := _tokens(glossed[1])):
        return gloss
    name = re.sub(r"(?<=\w)\s*[(\[].*[)\]]$", "", name.strip())
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", name)
    letters = unicodedata.normalize("NFKD", parted.casefold())
    folded = "".join(each for each in letters if not unicodedata.combining(each))
    return _WORD.findall(unicodedata.normalize("NFC", folded))


def _by_remainder(
    names: Sequence[list[str]], words: Sequence[str], ignored: set[str]
) -> dict[tuple[str, ...], int]:
    """The columns that hold one of the words, by what else their names say."""
    found: dict[tuple[str, ...], int] = {}
    for column, tokens in enumerate(names):
        for at, token in enumerate(tokens):
            for word in words:
                before, is_there, after = token.partition(word)
                if token.endswith(word):
                    before, after = token.removesuffix(word), ""
                # It may be run together with others, as in xcoord or INTPTLAT.
                if is_there:
                    rest = (*tokens[:at], before, after, *tokens[at + 1 :])
                    kept = sorted(each for each in rest if each and each not in ignored)
                    found.setdefault(tuple(kept), column)
    return found
