"""Reading from a column's name whether it points east, north or up."""

import itertools
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

_HEIGHT = "elevation|elev|ele|height|hgt|ht|altitude|alt"
_BEFORE_VERTICAL = "point|pt|pos|position|coord|ground|surface|terrain|gps|gnss|geodetic|msl"
_BEFORE_VERTICAL += "|ortho(metric)?|ell|ellip(soid(al)?)?|abs(olute)?"
_AFTER_VERTICAL = "in|[mck]?m|met(er|re)s?|(us ?)?(ft|feet|foot)|ftus|m? ?a ?s ?l|a?msl|agl|ahd|od"
_AFTER_VERTICAL += r"|(navd|ngvd|egm|wgs) ?\d*|above sea level|ortho(metric)?|ellip(soid(al)?)?"
_AFTER_VERTICAL += "|coord(inate)?|pos(ition)?|val(ue)?"
# These match the names of a third coordinate, from the surest to the least sure.
_VERTICAL = [
    re.compile("z"),
    *(
        re.compile(rf"(({_BEFORE_VERTICAL}) ?)?({words})( ?({_AFTER_VERTICAL}))*")
        for words in ("z", f"{_HEIGHT}|h(?![a-z])|rl|reduced level|h(ö|oe)he")
    ),
]
MENTIONS_HEIGHT = re.compile(rf"\b({_HEIGHT}|z|depth)\b|elevation|height|altitude")

# The words are spelt as `_tokens` gives them. Each word for east goes with any word for north.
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
# These words say only that a column is a place, or in which system or unit.
_QUALIFIED = re.compile(
    r"(point|pt|pnt|pos|position|loc|location|site|station|cent(re|er|roid)|map|grid|intpt"
    r"|geo(m|metry|graphic)?|[ck]oo?r(d(s|inat[ae]?|enada|onnee)?)?|gps|gnss|wgs|nad|etrs|gda|sirgas"
    r"|epsg|utm|gk|lv|rd|os|osgb|bng|mga|nztm|proj|lambert|l|sp|stateplane|dd|dec|decimale?|deg|degrees?"
    r"|grados|in|m|km|ft|feet|met(er|re)s?|wert|value|座標|坐标|좌표|\d)*"
)
_UNIT = re.compile(r"(?<=\w)\s*[(\[].*[)\]]$|[_ ](m|ft|km|deg|dd|degrees)$", re.IGNORECASE)
_LONGEST_NAME = 40
# Of several pairs, the one with the lowest rank is the place. These plain names come first. Other
# names follow, lengths before degrees, and last those that may be something other than a place.
_PLAIN_RANKS = {
    **dict.fromkeys(("x", "y"), 0),
    **dict.fromkeys(("easting", "northing"), 1),
    **dict.fromkeys(("lon", "lng", "long", "longitude", "lat", "latitude"), 2),
}
_OTHER_RANK, _UNSURE_RANK = 3, 5


class AxisPair(NamedTuple):
    """The positions of two columns that may be east and north."""

    rank: int
    east: int
    north: int
    is_degrees: bool
    upward: list[int]  # These columns are named to match, as up is beside east and north.

    @property
    def is_plain(self) -> bool:
        return self.rank < _OTHER_RANK

    @property
    def is_sure(self) -> bool:
        """Return whether they are a place, and not its error, a velocity or a size."""
        return self.rank < _UNSURE_RANK


def axis_pairs(names: Sequence[str]) -> list[AxisPair]:
    """Return the columns whose names differ only in a word for east and one for north.

    POINT_X and POINT_Y are such a pair. The likeliest pair comes first.
    """
    tokens = [_tokens(name) for name in names]
    # Among letters such as a, e, i and n, two are no initials of east and north.
    is_lettered = any(re.fullmatch("[^enuzhpd]", " ".join(each)) for each in tokens)
    found = []
    for words in (_DEGREES, _DEGREES_OR_SIZES, _LENGTHS, _INITIALS):
        is_degrees = words in (_DEGREES, _DEGREES_OR_SIZES)
        # Beside a word such as "latitude", a Y or an N only says the same again.
        easts, norths = (
            _by_remainder(tokens, own.split(), {*again.split(), initial} if is_degrees else set())
            for own, again, initial in zip(words, _LENGTHS, _INITIALS, strict=True)
        )
        ups = _by_remainder(tokens, ["z", "up", "u"], set())
        for rest in easts.keys() & norths.keys():
            for east, north in itertools.product(easts[rest], norths[rest]):
                is_sure = all(map(_QUALIFIED.fullmatch, rest)) or (
                    "_" in names[east] and tokens[east][-1] in _DEGREES[0].split()  # pickup_lon
                )
                # Numbered letters, such as x0 and y0, are as often the parameters of a model.
                is_numbered = re.fullmatch(r"\w \d+", " ".join(tokens[east]))
                is_letter = words == _INITIALS and is_lettered and not rest
                if words == _DEGREES_OR_SIZES or is_letter or is_numbered:
                    is_sure = False
                other = (_OTHER_RANK if is_sure else _UNSURE_RANK) + is_degrees
                rank = max(_PLAIN_RANKS.get(" ".join(tokens[at]), other) for at in (east, north))
                upward = [] if rank < _OTHER_RANK else sorted(ups.get(rest, ()))
                found.append(AxisPair(rank, east, north, is_degrees, upward))
    # Two columns that pair up in several ways are read as degrees if they can be.
    found.sort(key=lambda each: (each.is_degrees, each.is_sure))
    return sorted({each[1:3]: each for each in found if each.east != each.north}.values())


def names_a_place(names: Sequence[str]) -> bool:
    return any(each.is_sure for each in axis_pairs(names))


def place_among(names: Sequence[str], has_crs: bool) -> list[int]:
    """Return the columns that are east, north and up. With a CRS the first two are the plane."""
    if len(names) > 1 and {each.lower() for each in names} <= set("xyz"):
        return list(range(len(names)))
    pairs = [[each.east, each.north, *each.upward] for each in axis_pairs(names) if each.is_sure]
    plane = pairs[0] if pairs else [0, 1] * has_crs
    heights = (at for at, each in enumerate(names) if plane and height_rank(each) is not None)
    return sorted({*plane, *heights})


def are_numbered(names: Sequence[str]) -> bool:
    """Return whether the names only count the columns, as pc1, pc2 and pc3 do."""
    first = re.fullmatch(r"(.*?)(\d+)", names[0])
    counted = (
        (f"{re.escape(first[1])}0*{int(first[2]) + at}" for at in range(len(names)))
        if first
        else ()
    )
    return bool(first) and all(map(re.fullmatch, counted, names))


def height_rank(name: str) -> int | None:
    """Return 0 for z, 1 for a name such as POINT_Z, 2 for a height, and None for any other name."""
    words = words_of(_UNIT.sub("", name.strip()))
    return next((rank for rank, each in enumerate(_VERTICAL) if each.fullmatch(words)), None)


def names_a_coordinate(name: str) -> bool:
    """Return whether a name says so even by itself, as x, latitude and elevation do."""
    return " ".join(_tokens(name)) in _PLAIN_RANKS or height_rank(name) is not None


def is_north_first(names: Sequence[str]) -> bool:
    """Return whether the first two names say so. Letters do not, since a surveyor's x is north."""
    return any(each.is_sure and each.rank > 0 and each.north == 0 for each in axis_pairs(names[:2]))


def words_of(name: str) -> str:
    return re.sub(r"[\W_]+", " ", name.lower()).strip()


def _tokens(name: str) -> list[str]:
    """Return the words and numbers of a name, in lower case and without accents or a unit."""
    if len(bare := _UNIT.sub("", name.strip())) > _LONGEST_NAME:
        return []
    # A surveyor's x is north, so a word overrules the letter, as in X (Northing).
    glossed = re.fullmatch(r"[xyXY][\W_]+(.+)", name.strip())
    if glossed and _DIRECTIONS & set(gloss := _tokens(glossed[1])):
        return gloss
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", bare)
    letters = unicodedata.normalize("NFKD", parted.casefold().removeprefix("decimal"))
    folded = "".join(each for each in letters if not unicodedata.combining(each))
    return re.findall(r"\d+|[^\W\d_]+", unicodedata.normalize("NFC", folded))


def _by_remainder(
    names: Sequence[list[str]], words: Sequence[str], ignored: set[str]
) -> dict[tuple[str, ...], set[int]]:
    """Return the columns whose names hold one of the words, by what else those names say."""
    found: dict[tuple[str, ...], set[int]] = {}
    for column, tokens in enumerate(names):
        for (at, token), word in itertools.product(enumerate(tokens), words):
            # The word may be run together with others, as in xcoord or INTPTLAT.
            if word in token:
                around = token.rsplit(word, 1) if token.endswith(word) else token.split(word, 1)
                rest = (*tokens[:at], *around, *tokens[at + 1 :])
                kept = sorted(each for each in rest if each and each not in ignored)
                found.setdefault(tuple(kept), set()).add(column)
    return found
