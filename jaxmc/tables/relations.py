"""Columns that are made from others: a logarithm, a total, a product, or a set of dummies."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from jaxmc.data.columns.kinds import NUMERIC, Column
from jaxmc.tables.relation_forms import FACTOR, FORMS, evaluate, rounding_errors
from jaxmc.tables.schema import Relation

_MOST_COLUMNS, _MOST_TERMS = 256, 24  # in a table that is searched, and in a relation
_ROWS = 400  # the fullest ones, on which to search; what is found must hold on all
_SPARE_ROWS = 10  # beyond one for each coefficient
_PROGRESS = 0.93  # of the variance left; a part of a total of up to fourteen leaves less
_NEARLY = 0.02  # of the variance; with less left, a relation is put to the test
_NEEDED = 10  # times the error, that each column must account for
_NEEDED_IF_ODD = 100  # likewise, unless it is a plain sum or difference
_MOST_PAIRS = 4  # for each column, that are put to the test; in a spectrum all are nearly alike
_SMALL_PARTS = 6  # columns that may follow the one after which a relation nearly holds
_PRODUCT_ROWS = 150  # of the fullest; every pair of columns is multiplied on them
_CLASHES = 7  # that chance would give two dummies; none at all then has a chance of 1 in 1,000
_ALIKE = (
    3  # Columns that are merely alike agree as often as independent ones on a third of the rows.
)


def find_relations(values: NDArray, columns: Sequence[Column]) -> tuple[Relation, ...]:
    """Those that hold, to the columns' rounding, on every row that has all their columns."""
    if len(columns) > _MOST_COLUMNS or len(values) <= _SPARE_ROWS:
        return ()
    flags = np.array([column.kind == "boolean" for column in columns])
    found = list(_dummies(values, np.flatnonzero(flags)))
    usable = flags | [column.kind in NUMERIC for column in columns]
    usable &= np.fmax.reduce(values) > np.fmin.reduce(values)
    fullest = np.argsort(np.isnan(values[:, usable]).sum(axis=1) + _shuffled(len(values)))[:_ROWS]
    some, least = values[fullest], np.fmin.reduce(values)
    usable &= np.fmax.reduce(some) > np.fmin.reduce(some)
    allowed = {name: np.flatnonzero(usable & (least > form.least)) for name, form in FORMS.items()}
    allowed[FACTOR] = np.flatnonzero(usable & (least <= 0))  # Logarithms find the other products.
    tried = {frozenset(relation.columns) for relation in found}
    with np.errstate(all="ignore"):
        for members, forms in _candidates(some, allowed):
            if (key := frozenset(members)) not in tried:
                relation = _verified(values, members, forms)
                if relation is not None and _is_new(relation, found):
                    found.append(relation)
                    tried.add(key)
    return tuple(found)


def describe(relation: Relation, columns: Sequence[Column]) -> str:
    names = [str(columns[j].name) for j in relation.columns]
    if not relation.units:
        return f"{'at most' if relation.at_most else 'exactly'} one of {', '.join(names)} is 1"
    first, *others = (FORMS[f].text.format(x) for f, x in zip(relation.forms, names, strict=True))
    if FACTOR in relation.forms:
        others = [" * ".join(others)]
    terms = [
        f"{'-' if c > 0 else '+'} {f'{abs(c):.6g} * ' * (abs(abs(c) - 1) > 1e-6)}{name}"
        for c, name in zip(relation.coefficients[1:], others, strict=False)
    ]
    if relation.constant:
        terms.append(f"{'+' if relation.constant > 0 else '-'} {abs(relation.constant):.6g}")
    return f"{first} = {' '.join(sorted(terms, key=lambda x: x[0])).removeprefix('+ ')}"


def _shuffled(count: int) -> NDArray:
    return np.random.default_rng(0).random(count)


def _dummies(values: NDArray, flags: NDArray) -> Iterator[Relation]:
    """Sets of flags of which no two are ever set together. Pairs show that, whatever the gaps."""
    ones, known = ((x[:, flags]).astype(np.float32) for x in (values == 1, ~np.isnan(values)))
    clashes, beside = ones.T @ ones, ones.T @ known
    by_chance = beside * beside.T / np.maximum(known.T @ known, 1)
    left = [j for j in np.argsort(-clashes.diagonal(), kind="stable") if clashes[j, j]]
    while left:
        members = [left.pop(0)]
        for j in left:
            members += [j] * (not clashes[j, members].any())
        sums = values[:, flags[members]].sum(axis=1)
        searched = 2 * math.log(len(flags) / len(members))  # Among many flags, some never meet.
        is_whole = np.sum(sums == 1) > _SPARE_ROWS + _ALIKE * searched and not (sums == 0).any()
        if not is_whole:
            evidence = by_chance[np.ix_(members, members)]
            expected = evidence.sum(axis=1) - evidence.diagonal()
            members = list(np.compress(expected > _CLASHES + searched, members))
        if (count := len(members)) > 1:
            left = [j for j in left if j not in members]
            own = tuple(sorted(flags[members].tolist()))
            yield Relation(own, ("plain",) * count, (1.0,) * count, 1.0, at_most=not is_whole)


def _candidates(
    some: NDArray, allowed: dict[str, NDArray]
) -> Iterator[tuple[list[int], list[str]]]:
    """Columns and their forms. The first is the one that seems to be made from the others."""
    names = [name for name in allowed if name != FACTOR]
    tables = {name: _standard(FORMS[name].value(some[:, allowed[name]])) for name in names}
    pairs = []
    for name, table in tables.items():
        left = _unexplained(tables["plain"], table)
        for i, j in np.argwhere((left < _NEARLY) & (allowed["plain"][:, None] != allowed[name])):
            pairs.append((round(left[i, j], 14), -allowed["plain"][i], allowed[name][j], name))
    for _, first, second, name in sorted(pairs)[: _MOST_PAIRS * some.shape[1]]:
        yield [-first, second], ["plain", name]
    for name in "plain", "log":
        for target in reversed(range(len(allowed[name]))):
            for members in _explaining(tables[name], target):
                yield list(allowed[name][members]), [name] * len(members)
    for members in _products(some[:_PRODUCT_ROWS], allowed["plain"], allowed[FACTOR]):
        yield members, ["plain", FACTOR, FACTOR]


def _products(some: NDArray, columns: NDArray, factors: NDArray) -> list[list[int]]:
    """Columns that are nearly one of `factors` times another column, and those two."""
    found, table = [], _standard(some[:, columns])
    for x in factors:
        left = _unexplained(table, _standard(some[:, [x]] * some[:, columns]))
        for i, j in np.argwhere(left < _NEARLY):
            if len({z := columns[i], x, y := columns[j]}) == 3:
                found.append((round(left[i, j], 14), [z, min(x, y), max(x, y)]))
    return [members for _, members in sorted(found)[: _MOST_PAIRS * some.shape[1]]]


def _standard(table: NDArray) -> NDArray:
    """NaN for a column with no values, of which `np.nanmean` would warn."""
    counts = np.sum(~np.isnan(table), axis=0)
    centred = table - np.nansum(table, axis=0) / counts
    return centred / np.sqrt(np.nansum(centred**2, axis=0) / counts)


def _unexplained(first: NDArray, second: NDArray) -> NDArray:
    """1 − r² for each pair of their columns, on the rows that have both."""
    (x, has_x), (y, has_y) = ((np.nan_to_num(t), 1.0 - np.isnan(t)) for t in (first, second))
    count, sum_x, sum_y = has_x.T @ has_y, x.T @ has_y, has_x.T @ y
    spreads = (count * (x.T**2 @ has_y) - sum_x**2) * (count * (has_x.T @ y**2) - sum_y**2)
    return 1 - (count * (x.T @ y) - sum_x * sum_y) ** 2 / spreads


def _explaining(table: NDArray, target: int) -> Iterator[list[int]]:
    """The target and the columns that a greedy search adds to it, each time that little is left."""
    members, rows = [target], table[~np.isnan(table[:, target])]
    most = _MOST_TERMS
    while len(members) < most and len(rows) > len(members) + _SPARE_ROWS:
        # For each column, a regression on the members over the rows that have that column.
        known, filled = 1.0 - np.isnan(rows), np.nan_to_num(rows)
        basis = np.linalg.qr(np.column_stack([np.ones(len(rows)), rows[:, members[1:]]]))[0]
        wanted, k = rows[:, target] - basis @ (basis.T @ rows[:, target]), len(members)
        products = (basis[:, :, None] * basis[:, None]).reshape(len(rows), -1)
        gram = (known.T @ products).reshape(-1, k, k) + 1e-12 * np.eye(k)
        moments = np.stack([known.T @ (wanted[:, None] * basis), filled.T @ basis], axis=-1)
        (yy, xy), (_, xx) = (moments.mT @ np.linalg.solve(gram, moments)).transpose(1, 2, 0)
        yy, xy, xx = wanted**2 @ known - yy, wanted @ filled - xy, np.sum(filled**2, axis=0) - xx
        spare = known.sum(axis=0) - k
        shares = (1 - xy**2 / (xx * yy)) * (spare + _SPARE_ROWS / 2) / spare  # chance gives some
        shares[(spare < _SPARE_ROWS) | ~(xx > 1e-9) | np.isnan(shares)] = np.inf
        shares[members] = np.inf
        if not shares[best := int(shares.argmin())] < _PROGRESS:
            return
        members, rows = [*members, best], rows[~np.isnan(rows[:, best])]
        left = shares[best] * yy[best] / spare[best]
        if left < _NEARLY and shares[best] < _NEEDED**-2:
            yield _without_idle(rows, members)
            most = min(most, len(members) + _SMALL_PARTS * (left > 1e-14))


def _parts(X: NDArray, y: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Least squares with a constant: slopes, residuals, and what each column alone accounts for."""
    X, y = X - X.mean(axis=0), y - y.mean()
    sizes = np.linalg.norm(X, axis=0) + 1e-300
    inverse = np.linalg.pinv(X / sizes, rtol=1e-10) / sizes[:, None]
    slopes = inverse @ y
    return slopes, y - X @ slopes, np.abs(slopes) / np.linalg.norm(inverse, axis=1)


def _without_idle(rows: NDArray, members: list[int]) -> list[int]:
    _, residuals, parts = _parts(rows[:, members[1:]], rows[:, members[0]])
    needed = parts > _NEEDED / 2 * np.linalg.norm(residuals) + 1e-6
    return [members[0], *np.compress(needed, members[1:])]


def _verified(values: NDArray, members: list[int], forms: list[str]) -> Relation | None:
    raw = values[:, members]
    raw = raw[~np.isnan(raw).any(axis=1)]
    if len(members) < 2 or len(raw) < len(members) + _SPARE_ROWS:
        return None
    if _may_be_chance(raw, values.shape[1]):
        return None
    (X, rates), units = evaluate(forms, raw), np.array(list(map(_unit, raw.T)))
    rounding = np.abs(rates) * rounding_errors(raw, units)
    slopes, residuals, parts = _parts(X[:, 1:], X[:, 0])
    is_varied = np.count_nonzero(raw != np.median(raw, axis=0), axis=0) >= _SPARE_ROWS / 2
    clarity = parts.min() / (np.linalg.norm(residuals) + 1e-300)
    for decimals in (0, 1, 2, 3, 4, 6, 16) if is_varied.all() and clarity > _NEEDED else ():
        coefficients = np.append(1, -slopes.round(decimals))  # the roundest that will do
        # Some plane goes through any few points, and some line passes near a trend or its bins.
        is_few = decimals and len(np.unique(raw[:_ROWS], axis=0)) < len(members) + _SPARE_ROWS
        if is_few or (clarity < _NEEDED_IF_ODD and (np.abs(coefficients) != 1).any()):
            return None
        sums, allowed = X @ coefficients, rounding @ np.abs(coefficients) + 1e-300
        for constant in 0.0, *(round(float(sums.mean()), places) for places in (0, 2, 16)):
            errors = sums - constant
            least = 1.5 * np.linalg.norm(residuals) + 1e-9 * allowed.sum()
            is_rounding = np.abs(errors) > 1e-13 * (np.abs(X) @ np.abs(coefficients))
            slack = float(np.max(np.abs(errors) / allowed, where=is_rounding, initial=0))
            if np.linalg.norm(errors) <= least and coefficients.all() and slack <= 1.2:
                terms = tuple(map(int, members)), tuple(forms), tuple(coefficients.tolist())
                slack *= 1 + 2 * _SPARE_ROWS / len(raw)  # for the rows that were not seen
                return Relation(*terms, constant, tuple(units.tolist()), slack=slack)
    return None


def _may_be_chance(raw: NDArray, width: int) -> bool:
    """Whether these columns have so few values, in so few rows, that some such columns of a table
    of this width would fit a formula anyway."""
    counts = [np.unique(column, return_counts=True)[1] for column in raw[:_ROWS].T]
    surprise = max(-own @ np.log(own / own.sum()) for own in counts)
    is_repeated = 2 * max(map(len, counts)) < len(raw)
    return is_repeated and surprise < _ALIKE * (math.log(math.comb(width, len(counts))) + _CLASHES)


def _unit(values: NDArray) -> float:
    """The last decimal place that the values use, or zero if they use many."""
    for scale in 10.0 ** np.arange(7):
        scaled = values * scale
        if np.all(np.abs(scaled - np.rint(scaled)) <= np.minimum(1e-7 * np.abs(scaled), 0.01)):
            return float(1 / scale)
    return 0.0


def _is_new(relation: Relation, found: list[Relation]) -> bool:
    """Whether it is no sum of multiples of those that have been found."""
    equations = [x for x in (*found, relation) if not x.at_most]
    terms = list(map(_terms, equations))
    keys = sorted(set().union(*terms))
    matrix = np.array([[own.get(key, 0) for key in keys] for own in terms])
    matrix /= np.abs(matrix).max(axis=0)
    return bool(np.linalg.matrix_rank(matrix, rtol=1e-4) == len(matrix))


def _terms(relation: Relation) -> dict[tuple[str, tuple[int, ...]], float]:
    """The coefficient of each form of a column, or of a product."""
    parts = zip(relation.columns, relation.forms, relation.coefficients, strict=True)
    return {(form, relation.columns[1:] if form == FACTOR else (j,)): c for j, form, c in parts}
