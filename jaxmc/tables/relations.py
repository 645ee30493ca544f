"""Columns that are made from others: a logarithm, a total, a product, or a set of dummies."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxmc.data.columns.kinds import NUMERIC, Column
from jaxmc.tables.schema import Relation


class Form(NamedTuple):
    """A function that a column can enter a relation by."""

    value: Callable[[NDArray], NDArray]
    slope: Callable[[NDArray], NDArray]
    text: str
    least: float = -np.inf  # it takes only values above this


FORMS = {
    "plain": Form(lambda x: x, np.ones_like, "{}"),
    "log": Form(np.log, np.reciprocal, "log({})", 0),
    "log1p": Form(np.log1p, lambda x: 1 / (1 + x), "log(1 + {})", -1),
    "square": Form(np.square, lambda x: 2 * x, "{}^2"),
}

_MOST_COLUMNS, _MOST_TERMS = 256, 24  # in a table that is searched, and in a relation
_ROWS = 400  # the fullest ones, on which to search; what is found must hold on all
_SPARE_ROWS = 10  # beyond one for each coefficient
_PROGRESS = 0.93  # of the variance left; a part of a total of up to fourteen leaves less
_NEARLY = 0.02  # of the variance; with less left, a relation is put to the test
_NEEDED = 10  # times the error, that each column must account for
_NEEDED_IF_ODD = 100  # likewise, unless it is a plain sum or difference
_MOST_PAIRS = 4  # for each column, that are put to the test; in a spectrum all are nearly alike
_FLOAT32 = 2e-6  # the relative error of a value that has been through float32 or seven digits
_CLASHES = 7  # that chance would give two dummies; none at all then has a chance of 1 in 1,000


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
    terms = [
        f"{'-' if c > 0 else '+'} {f'{abs(c):.6g} * ' * (abs(abs(c) - 1) > 1e-6)}{name}"
        for c, name in zip(relation.coefficients[1:], others, strict=True)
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
        is_whole = np.count_nonzero(sums == 1) > _SPARE_ROWS and not (sums == 0).any()
        if not is_whole:
            evidence = by_chance[np.ix_(members, members)]
            members = list(
                np.compress(evidence.sum(axis=1) - evidence.diagonal() > _CLASHES, members)
            )
        if (count := len(members)) > 1:
            left = [j for j in left if j not in members]
            own = tuple(sorted(flags[members].tolist()))
            yield Relation(own, ("plain",) * count, (1.0,) * count, 1.0, at_most=not is_whole)


def _candidates(
    some: NDArray, allowed: dict[str, NDArray]
) -> Iterator[tuple[list[int], list[str]]]:
    """Columns and their forms. The first is the one that seems to be made from the others."""
    tables = {name: _standard(FORMS[name].value(some[:, own])) for name, own in allowed.items()}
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


def _standard(table: NDArray) -> NDArray:
    return (table - np.nanmean(table, axis=0)) / np.nanstd(table, axis=0)


def _unexplained(first: NDArray, second: NDArray) -> NDArray:
    """1 − r² for each pair of their columns, on the rows that have both."""
    (x, has_x), (y, has_y) = ((np.nan_to_num(t), 1.0 - np.isnan(t)) for t in (first, second))
    count, sum_x, sum_y = has_x.T @ has_y, x.T @ has_y, has_x.T @ y
    spreads = (count * (x.T**2 @ has_y) - sum_x**2) * (count * (has_x.T @ y**2) - sum_y**2)
    return 1 - (count * (x.T @ y) - sum_x * sum_y) ** 2 / spreads


def _explaining(table: NDArray, target: int) -> Iterator[list[int]]:
    """The target and the columns that a greedy search adds to it, each time that little is left."""
    members, rows = [target], table[~np.isnan(table[:, target])]
    while len(members) < _MOST_TERMS and len(rows) > len(members) + _SPARE_ROWS:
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
            return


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
    pairs = [(FORMS[name], x) for name, x in zip(forms, raw.T, strict=True)]
    X, units = np.transpose([form.value(x) for form, x in pairs]), np.array(list(map(_unit, raw.T)))
    doubts = np.abs([form.slope(x) for form, x in pairs]).T * (units / 2 + _FLOAT32 * np.abs(raw))
    slopes, residuals, parts = _parts(X[:, 1:], X[:, 0])
    is_varied = np.count_nonzero(raw != np.median(raw, axis=0), axis=0) >= _SPARE_ROWS / 2
    clarity = parts.min() / (np.linalg.norm(residuals) + 1e-300)
    for decimals in (0, 1, 2, 3, 4, 6, 16) if is_varied.all() and clarity > _NEEDED else ():
        coefficients = np.append(1, -slopes.round(decimals))  # the roundest that will do
        # Some plane goes through any few points, and some line passes near a trend or its bins.
        is_few = decimals and len(np.unique(raw[:_ROWS], axis=0)) < len(members) + _SPARE_ROWS
        if is_few or (clarity < _NEEDED_IF_ODD and (np.abs(coefficients) != 1).any()):
            return None
        sums, doubt = X @ coefficients, doubts @ np.abs(coefficients)
        for constant in 0.0, *(round(float(sums.mean()), places) for places in (0, 2, 16)):
            errors = sums - constant
            is_best = np.linalg.norm(errors) <= 1.5 * np.linalg.norm(residuals) + 1e-9 * doubt.sum()
            if is_best and coefficients.all() and (np.abs(errors) <= 1.2 * doubt).all():
                own, rounded = tuple(map(int, members)), tuple(units.tolist())
                return Relation(own, tuple(forms), tuple(coefficients.tolist()), constant, rounded)
    return None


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
    terms = [
        dict(zip(zip(x.columns, x.forms, strict=True), x.coefficients, strict=True))
        for x in equations
    ]
    keys = sorted(set().union(*terms))
    matrix = np.array([[own.get(key, 0) for key in keys] for own in terms])
    matrix /= np.abs(matrix).max(axis=0)
    return bool(np.linalg.matrix_rank(matrix, rtol=1e-4) == len(matrix))
