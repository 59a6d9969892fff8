"""The names of a model's coefficients and terms, over all its parts."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from pymc_star.core.common import suggestion
from pymc_star.data.encoder import Encoder
from pymc_star.data.smooths import Smooth

# What the names in each block of coefficients start with.
PREFIXES = {"beta": "", "gamma": "sigma~", "hurdle_beta": "hurdle~"}


@dataclass
class Coefficients:
    """Names and positions along `params`: the mean's columns, then sigma's, then the hurdle's.

    Attributes
    ----------
    columns : list of str
        The name of each coefficient.
    blocks : list of str
        The block of parameters that each coefficient is in.
    terms : dict
        The positions of each term's coefficients.
    factors : dict
        The factors that each term multiplies, each with its block. An intercept has none.
    variables : dict
        The columns of the data that each term reads.
    smooths : list of Smooth
        The penalised curves of all parts.
    """

    columns: list[str] = field(default_factory=list)
    blocks: list[str] = field(default_factory=list)
    terms: dict[str, list[int]] = field(default_factory=dict)
    factors: dict[str, set[tuple[str, str]]] = field(default_factory=dict)
    variables: dict[str, list[str]] = field(default_factory=dict)
    smooths: list[Smooth] = field(default_factory=list)

    @classmethod
    def of(cls, encoders: dict[str, Encoder], *, is_hurdle: bool = False) -> "Coefficients":
        """Collect the names from each block's encoder.

        `is_hurdle` is for a hurdle that is fitted on its own, and still has a hurdle's names.
        """
        coefficients = cls()
        for block in PREFIXES:
            if block in encoders:
                prefix = PREFIXES["hurdle_beta" if is_hurdle else block]
                coefficients._append(block, prefix, encoders[block])
        return coefficients

    def _append(self, block: str, prefix: str, encoder: Encoder) -> None:
        start = len(self.columns)
        for term, positions in encoder.terms.items():
            self.terms[prefix + term] = [start + position for position in positions]
            self.factors[prefix + term] = {(block, factor) for factor in encoder.factors[term]}
            self.variables[prefix + term] = encoder.uses(term)
        self.smooths += [smooth.placed(prefix, start) for smooth in encoder.smooths]
        self.columns += [prefix + name for name in encoder.columns]
        self.blocks += [block] * len(encoder.columns)

    def _positions_in(self, block: str) -> list[int]:
        return [position for position, name in enumerate(self.blocks) if name == block]

    def columns_of(self, block: str) -> list[str]:
        """Return the names of one block's coefficients."""
        return [self.columns[position] for position in self._positions_in(block)]

    def penalised_of(self, block: str) -> list[bool]:
        """Return whether each of one block's coefficients is a bend of a smooth."""
        bends = {position for smooth in self.smooths for position in smooth.bends}
        return [position in bends for position in self._positions_in(block)]

    @property
    def outside_smooths(self) -> list[int]:
        """The positions of the coefficients that belong to no smooth."""
        inside = {position for smooth in self.smooths for position in smooth.positions}
        return [position for position in range(len(self.columns)) if position not in inside]

    def term_of(self, column: str) -> str:
        """Return the term that a coefficient belongs to."""
        position = self.columns.index(column)
        return next(term for term, positions in self.terms.items() if position in positions)

    @property
    def predictors(self) -> list[str]:
        """The terms, apart from the intercepts."""
        return [term for term, factors in self.factors.items() if factors]

    @property
    def removable(self) -> list[str]:
        """The terms that no interaction contains, apart from the intercepts."""
        removable = []
        for term in self.predictors:
            is_contained = any(self.factors[term] < other for other in self.factors.values())
            if self.terms[term] and not is_contained:
                removable.append(term)
        return removable

    @property
    def last_terms(self) -> list[str]:
        """The terms without which the mean or the hurdle would have no column."""
        whole_blocks = [self._positions_in("beta"), self._positions_in("hurdle_beta")]
        return [term for term, positions in self.terms.items() if positions in whole_blocks]

    def using(self, name: str) -> list[int]:
        """Return the positions of the coefficients of all terms that read a variable.

        "a:b" asks for the terms that read both, and a prefix such as "sigma~" for one part's only.
        """
        terms = [term for term, variables in self.variables.items() if name in variables]
        if not terms:
            prefix, wanted = _meaning(name)
            terms = [
                term
                for term, variables in self.variables.items()
                if term.startswith(prefix) and wanted <= set(map(_plain, variables))
            ]
        return [position for term in terms for position in self.terms[term]]

    def by_variables(self, smooth: Smooth) -> set[str]:
        """Return the columns of the data that a smooth's `by` reads."""
        return set(self.variables[smooth.term]).difference(smooth.variables)

    def compared_curves(self, name: str) -> list[list[Smooth]]:
        """Return the curves of each term `s(x, by=level)` whose `by` a name mentions."""
        _, named = _meaning(name)
        curves_by_term: dict[str, list[Smooth]] = {}
        for smooth in self.smooths:
            if named.intersection(map(_plain, self.by_variables(smooth))):
                curves_by_term.setdefault(smooth.term, []).append(smooth)
        return [curves for curves in curves_by_term.values() if len(curves) > 1]

    def names_curve(self, name: str, term: str, variables: list[str]) -> bool:
        """Say whether a name is that of a spline's term or variables, and not of its multiplier."""
        named = {_plain(name), *_meaning(name)[1]}
        is_in_term = set(self.find(name) or ()).intersection(self.terms[term])
        return bool(is_in_term or named.intersection(map(_plain, variables)))

    def find(self, name: str) -> list[int] | None:
        """Return the positions of a term or a coefficient, however its factors are ordered."""
        known = {column: [position] for position, column in enumerate(self.columns)} | self.terms
        known |= {smooth.label: smooth.positions for smooth in self.smooths}
        if known.get(name):
            return known[name]
        by_meaning = {_meaning(spelling): positions for spelling, positions in known.items()}
        return by_meaning.get(_meaning(name))

    def positions(self, names: str | Sequence[str], *, all_terms: bool = False) -> list[int]:
        """Return the sorted positions of the coefficients that some names stand for.

        A name is a term or a coefficient. A variable that is not a term stands for all the terms
        that read it, and with `all_terms` every variable does.
        """
        chosen: set[int] = set()
        for name in [names] if isinstance(names, str) else names:
            as_term = self.find(name)
            as_variable = self.using(str(name).strip("`"))
            if as_variable and (all_terms or not as_term):
                chosen.update(as_variable)
            elif as_term:
                chosen.update(as_term)
            else:
                hint = suggestion(name, [*self.columns, *self.terms])
                raise ValueError(f"The model has no term {name!r}. {hint}")
        if not chosen:
            raise ValueError("Name at least one term.")
        return sorted(chosen)


def _plain(name: str) -> str:
    """Return a name without spaces and backticks, and with one kind of quotes."""
    return "".join(str(name).replace("`", "").replace('"', "'").split())


def _meaning(name: str) -> tuple[str, frozenset[str]]:
    """Return a name's prefix and its factors, whatever their order, spaces and quotes."""
    text = _plain(name)
    prefix = max((prefix for prefix in PREFIXES.values() if text.startswith(prefix)), key=len)
    return prefix, frozenset(text.removeprefix(prefix).split(":"))
