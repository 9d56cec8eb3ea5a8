"""Which coefficients and which baseline hazard each transition of a multi-state model uses."""

from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import dataclass
from typing import Any

import numpy as np

from coxjax._design import Sample, Term
from coxjax._display import listed
from coxjax._fitted.coefficients import place_of
from coxjax._limits import check_size
from coxjax._typing import Floats, Ints

Group = tuple[int, ...]  # transitions, in the order in which they were named


@dataclass(frozen=True)
class Transitions:
    """The moves that the data show, by the state that they leave and then the one they enter."""

    states: tuple[str, ...]
    origin: Ints
    target: Ints

    def __len__(self) -> int:
        return len(self.origin)

    @property
    def labels(self) -> list[str]:
        return [self._spellings(k)[0] for k in range(len(self))]

    def _spellings(self, k: int) -> list[str]:
        left, entered = self.states[self.origin[k]], self.states[self.target[k]]
        return [f"{a} -> {b}" for a in (left, "*") for b in (entered, "*")]

    def group(self, option: str, spec: Any) -> Group:
        """The transitions that a name or a list of names picks. `*` stands for any state."""
        names = list(spec) if _is_list(spec) else [spec]
        if not names or not all(isinstance(name, str) for name in names):
            raise ValueError(
                f"{option} must name transitions, as in {self.labels[0]!r} or a list of such "
                f"names, not {spec!r}."
            )
        chosen: list[int] = []
        for name in names:
            spaced = " -> ".join(part.strip() for part in name.split("->"))
            found = [k for k in range(len(self)) if {name, spaced} & {*self._spellings(k)}]
            if not found:
                raise ValueError(
                    f"{option} names {name!r}, but nobody makes such a transition. The data have "
                    f"{listed([repr(label) for label in self.labels])}."
                )
            chosen += found
        return tuple(sorted({*chosen}) if isinstance(spec, Set) else dict.fromkeys(chosen))

    def partition(self, option: str, spec: Any, among: Group) -> list[Group]:
        """The groups in `spec`, which is one group or a list of lists, and all others alone."""
        spec = list(spec) if _is_list(spec) and not isinstance(spec, Set) else spec
        several = _is_list(spec) and any(map(_is_list, spec))
        parts = [] if spec is None else spec if several else [spec]
        groups = [tuple(k for k in self.group(option, part) if k in among) for part in parts]
        for part, group in zip(parts, groups, strict=True):
            if len(group) < 2:
                raise ValueError(
                    f"{option} needs two or more transitions in a group, but {part!r} covers "
                    f"{len(group)} of {listed([repr(self.labels[k]) for k in among])}."
                )
        taken = [k for group in groups for k in group]
        if twice := [self.labels[k] for k in among if taken.count(k) > 1]:
            raise ValueError(f"{option} puts {twice[0]!r} in two groups. Merge them.")
        return sorted([*groups, *((k,) for k in among if k not in taken)], key=min)


@dataclass(frozen=True)
class TransitionDesign:
    """The design of the model that has a row for each transition open to each input row."""

    transitions: Transitions
    names: tuple[str, ...]
    terms: tuple[Term, ...]
    # (transitions, coefficients): the formula's column that each reads. `ONE` and `ZERO` count
    # back from the end of a row to which a 1 and a 0 are appended.
    column: Ints
    baseline: Ints  # of each transition

    def sharing(self, baseline: int) -> str:
        """The transitions that have a baseline hazard. The first is the one whose hazard it is."""
        own = np.flatnonzero(self.baseline == baseline)
        own = own[np.argsort((self.column[own] == ONE).any(axis=1), kind="stable")]
        return ", ".join(np.array(self.transitions.labels, object)[own])

    def spread(self, x: Floats, transition: Ints) -> Floats:
        """Rows of the formula's columns, as rows of the model for one transition each."""
        padded = np.column_stack([x, np.ones(len(x)), np.zeros(len(x))])
        return np.take_along_axis(padded, self.column[transition], axis=1)


ONE, ZERO = -2, -1


def layout(
    sample: Sample, transitions: Transitions, shared: Any, only: Any, shared_baseline: Any
) -> TransitionDesign:
    """Coefficients come by the first transition that uses them, then in the formula's order."""
    every, labels = tuple(range(len(transitions))), transitions.labels
    known = [term.label for term in sample.terms]
    only = restrictions(only, known)
    if not isinstance(shared, Mapping):
        wanted = [] if shared is None else shared if _is_list(shared) else [shared]
        shared = {_term("shared", label, known): "* -> *" for label in wanted}
    shared = _by_term("shared", shared, known)

    blocks: list[tuple[Group, str, Sequence[str], Sequence[int]]] = []
    for term in sample.terms:
        label = term.label
        among = transitions.group("only", only[label]) if label in only else every
        names = [sample.names[j] for j in term.columns]
        spec = shared.get(label)
        if label in shared and spec is None:
            raise ValueError(f"shared[{label!r}] must name transitions, as in '* -> *', not None.")
        for group in transitions.partition(f"shared[{label!r}]", spec, among):
            blocks.append((tuple(sorted(group)), label, names, term.columns))
    baseline = np.empty(len(every), np.int64)
    for code, group in enumerate(transitions.partition("shared_baseline", shared_baseline, every)):
        baseline[list(group)] = code
        label = f"against {labels[group[0]]}"
        blocks += [((k,), label, [label], [ONE]) for k in group[1:]]
    blocks.sort(key=lambda block: block[0][0])

    widths = [len(block[3]) for block in blocks]
    check_size(0, [block[1] for block in blocks], widths)
    column = np.full((len(every), sum(widths)), ZERO)
    coefficients: list[str] = []
    terms = []
    for group, label, own, columns in blocks:
        span = range(len(coefficients), len(coefficients) + len(own))
        column[np.ix_(group, span)] = columns
        where = ", ".join(labels[k] for k in group)
        suffix = "" if len(group) == len(every) > 1 else f" ({where})"
        if columns[0] == ONE:
            label, own, suffix = f"{where} {label}", [f"{where} {label}"], ""
        coefficients += [name + suffix for name in own]
        terms.append(Term(label + suffix, span, frozenset([label + suffix])))
    return TransitionDesign(transitions, tuple(coefficients), tuple(terms), column, baseline)


def restrictions(only: Any, terms: Sequence[str]) -> dict[str, Any]:
    """The option `only`, by the labels that the terms have."""
    if only is not None and not isinstance(only, Mapping):
        raise ValueError(
            f"only must map terms to transitions, as in {{'age': '* -> death'}}, not {only!r}."
        )
    return _by_term("only", only or {}, terms)


def _is_list(spec: object) -> bool:
    return isinstance(spec, Iterable) and not isinstance(spec, str | bytes | Mapping)


def _by_term(option: str, spec: Mapping[Any, Any], terms: Sequence[str]) -> dict[str, Any]:
    return {_term(option, label, terms): value for label, value in spec.items()}


def _term(option: str, label: object, known: Sequence[str]) -> str:
    problem = f"{option} names {label!r}, which is not a term of the formula."
    return known[place_of(label, known, problem)]
