"""The keywords of `associate`: their defaults, their checks, and the variants of the method that they choose."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import xarray as xr

from afdask.association.procedures import PROCEDURES, Procedure
from afdask.errors import InputError, require_choice, require_share, require_whole, suggest
from afdask.nulls.gaussian import Gaussian
from afdask.nulls.given import GivenPermutations
from afdask.nulls.moderated import PriorDraws, SubjectPriorDraws
from afdask.nulls.permutations import Permutations
from afdask.nulls.scheme import Scheme
from afdask.nulls.subjects import SubjectFlips
from afdask.nulls.tiles import ChunkSizes
from afdask.phenotypes.marginal.independent import Independent
from afdask.phenotypes.marginal.sample_model import SampleModel
from afdask.phenotypes.marginal.spread import UnequalSpread
from afdask.phenotypes.small_studies.models import FewSamples, FewSubjects
from afdask.phenotypes.subjects.models import Subjects, WeightedSubjects
from afdask.subsets.all_subsets import AllSubsets
from afdask.subsets.family import SubsetFamily
from afdask.subsets.ordered import Ordered

WEIGHTED_METHODS = ("afp", "afz")
# The last of each list is the default. A result was made by the first that recognises its attributes.
SAMPLE_MODELS: list[type[SampleModel]] = [
    FewSubjects,
    WeightedSubjects,
    Subjects,
    FewSamples,
    UnequalSpread,
    Independent,
]
SCHEMES: list[type[Scheme]] = [SubjectPriorDraws, PriorDraws, SubjectFlips, GivenPermutations, Gaussian, Permutations]
# search="auto" takes the first that serves the number of phenotypes.
SEARCHES: dict[str, type[SubsetFamily]] = {family.name: family for family in (AllSubsets, Ordered)}

DEFAULTS = {
    "method": "afp",
    "permutations": 100,
    "seed": 0,
    "procedure": "calibrated",
    "refine": True,
    "max_permutations": 25_600,
    "weight_cutoff": 0.1,
    "alpha": 0.05,
    "correction": "bh",
    "robust": True,
    "search": "auto",
    "null": "permutation",
}
# What release 0.1.0 did for the keywords that it lacked.
UNRECORDED: dict[Any, Any] = {"robust": False, "search": "all", "null": "permutation"}


@dataclass(frozen=True)
class Settings:
    """The checked parameters of one analysis, with its procedure, sample model, null scheme and family of subsets."""

    procedure: Procedure
    model: SampleModel
    scheme: Scheme
    subsets: SubsetFamily
    method: str
    permutations: int
    seed: int
    refine: bool
    max_permutations: int
    weight_cutoff: float
    alpha: float
    correction: str
    chunk_sizes: ChunkSizes

    @classmethod
    def of(cls, cohort: xr.Dataset, **keywords: Any) -> "Settings":
        """Check the keywords of `associate` for this cohort."""
        return cls._among(SAMPLE_MODELS, cohort, keywords)

    @classmethod
    def continuing(cls, attrs: Mapping[Any, Any], cohort: xr.Dataset, keywords: dict[str, Any]) -> "Settings":
        """Check the keywords as `of` does, but keep the sample model of the result or folder with these attributes.

        An earlier release may have chosen another model for the same cohort. Replicates must use the model of the
        tests.
        """
        return cls._among(
            [model for model in SAMPLE_MODELS if model.made(attrs) or not model.is_robust], cohort, keywords
        )

    @classmethod
    def _among(cls, models: list[type[SampleModel]], cohort: xr.Dataset, keywords: dict[str, Any]) -> "Settings":
        for name in keywords.keys() - DEFAULTS.keys():
            raise TypeError(f'There is no keyword "{name}".{suggest(name, DEFAULTS)}')
        given: dict[str, Any] = DEFAULTS | keywords
        if given["robust"] is None:  # Not given on the command line.
            given["robust"] = DEFAULTS["robust"]
        require_choice("method", given["method"], WEIGHTED_METHODS)
        require_choice("procedure", given["procedure"], PROCEDURES)
        require_choice("correction", given["correction"], ("bh", "bonferroni"))
        require_choice("null", given["null"], dict.fromkeys(scheme.name for scheme in SCHEMES))
        if given["robust"] not in (False, True):
            raise InputError(f"robust is {given['robust']!r}, but must be True or False.")
        procedure = PROCEDURES[given["procedure"]][bool(given["robust"])]
        offered = [model for model in models if procedure.is_robust or not model.is_robust]
        model, scheme = _model_and_scheme(offered, cohort, given["null"], given["permutations"], procedure)
        return cls(
            procedure,
            model,
            scheme,
            _subsets(given["search"], cohort.sizes["phenotype"]),
            method=given["method"],
            permutations=require_whole("permutations", scheme.draws, 1),
            seed=require_whole("seed", given["seed"], 0),
            refine=bool(given["refine"]) and scheme.is_endless and procedure.refines,
            max_permutations=require_whole("max_permutations", given["max_permutations"], 1),
            weight_cutoff=require_share("weight_cutoff", given["weight_cutoff"]),
            alpha=require_share("alpha", given["alpha"]),
            correction=given["correction"],
            chunk_sizes=ChunkSizes.of(cohort.sizes["phenotype"]),
        )

    @classmethod
    def recorded_in(cls, result: xr.Dataset, cohort: xr.Dataset) -> "Settings":
        """Return the settings that made a result. Of the user's own permutations, only their number is recorded."""
        recorded = {name: value for name, value in (UNRECORDED | result.attrs).items() if name in DEFAULTS}
        return cls.continuing(result.attrs, cohort, recorded | {"seed": int(recorded["seed"])})

    def attributes(self) -> dict[str, Any]:
        """Return the parameters in the form in which a result records them."""
        plain = {name: value for name, value in vars(self).items() if name in DEFAULTS}
        plain |= {"refine": int(self.refine), "seed": self.seed if self.seed < 2**63 else str(self.seed)}  # For netCDF.
        plain |= {"robust": int(self.procedure.is_robust)}
        plain |= {"procedure": self.procedure.name, "search": self.subsets.name}
        return plain | self.scheme.attributes() | self.model.attributes()


class Variants(NamedTuple):
    """The variants of the method that made a result. Each states its own limits and its words for reports."""

    model: type[SampleModel]
    scheme: type[Scheme]
    search: type[SubsetFamily]
    procedure: Procedure


def recorded_variants(attrs: Mapping[Any, Any]) -> Variants:
    """Return the variants that made a result with these attributes."""
    attrs = {"procedure": DEFAULTS["procedure"], **UNRECORDED, **attrs}
    model = next(model for model in SAMPLE_MODELS if model.made(attrs))
    scheme = next(scheme for scheme in SCHEMES if scheme.made(attrs))
    return Variants(model, scheme, SEARCHES[attrs["search"]], PROCEDURES[attrs["procedure"]][bool(attrs["robust"])])


def _model_and_scheme(
    models: list[type[SampleModel]], cohort: xr.Dataset, null: str, permutations: Any, procedure: Procedure
) -> tuple[SampleModel, Scheme]:
    """Return the first sample model that applies to the cohort, and the scheme that draws its null.

    Some models need a scheme of their own. Such a model is passed over if the user insists on another null.
    """
    asked = {words: scheme for scheme in SCHEMES if (words := scheme.asked_by(cohort, null, permutations))}
    own = {scheme.model: scheme for scheme in SCHEMES}
    is_free = all(scheme.gives_way for scheme in asked.values())
    model = next(model for model in models if (is_free or model.name not in own) and model.applies_to(cohort))
    scheme = own.get(model.name) or _scheme(asked, cohort, procedure)
    return model(cohort), scheme(cohort, permutations)


def _scheme(asked: dict[str, type[Scheme]], cohort: xr.Dataset, procedure: Procedure) -> type[Scheme]:
    """Return the one scheme that was `asked` for, or the default. Refuse options that contradict each other."""

    def advice(options: list[str]) -> str:
        # An option that describes the cohort itself states a fact about the samples, and must not be left out.
        for words, scheme in asked.items():
            if scheme.asked_by(cohort, SCHEMES[-1].name, DEFAULTS["permutations"]):
                others = " and ".join(other for other in options if other != words)
                return (
                    f"Leave out {others}. Keep {words}, since without it the samples would count as independent, and "
                    "the p-values could be far too small."
                )
        return "Leave out all but one."

    if len(asked) > 1:
        raise InputError(f"{' and '.join(asked)} each decide how the null is drawn. {advice([*asked])}")
    words, scheme = next(iter(asked.items()), ("", SCHEMES[-1]))
    if not (scheme.suits_any_procedure or procedure.takes_any_null):
        chosen = f'procedure="{procedure.name}"'
        raise InputError(f"{chosen} cannot be used with {words}. {advice([chosen, words])}")
    return scheme


def _subsets(search: str, phenotypes: int) -> SubsetFamily:
    """Return the family of subsets that `search` names, or for "auto" the first that takes so many phenotypes."""
    require_choice("search", search, ("auto", *SEARCHES))
    offered = list(SEARCHES.values()) if search == "auto" else [SEARCHES[search]]
    for family in offered:
        if phenotypes <= family.most_phenotypes:
            return family(phenotypes)
    raise InputError(
        f"There are {phenotypes} phenotypes, but search={search!r} takes at most {offered[-1].most_phenotypes}. "
        + ("Choose fewer." if search == "auto" else "Leave out search= (--search), or choose fewer.")
    )
