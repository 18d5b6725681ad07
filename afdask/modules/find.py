"""Group the significant genes into clusters and modules."""

import numpy as np
import xarray as xr

from afdask.errors import InputError, notify, require_choice, require_share, require_whole
from afdask.modules.agreement import Agreement, agreement_of, require_bootstrapped
from afdask.modules.chance import chance_genes, likely_true
from afdask.modules.clustering import alternatives
from afdask.modules.clustering.embedding import Rows, embed
from afdask.modules.clustering.tight import LOWEST_K, Search, tight_clusters
from afdask.modules.dividing import divided_modules
from afdask.modules.intact import genes_tested, selection
from afdask.modules.merging import merge_clusters, renumber
from afdask.modules.naming import consensus, short_name, unique_names
from afdask.modules.stability import stability
from afdask.phenotypes.marginal.tests import zscores
from afdask.runtime.blas import single_threaded
from afdask.schema import Array, text_array, text_list, variables

METHODS = ("tight", *alternatives.METHODS)

_NOTICE = "Modules: "
_RANDOM_STREAM = 0x6D6F64  # Apart from the streams of permutations and replicates.
_PUBLISHED_REMAINDER = 0.1
# Unless told otherwise, the tight search expects so many clusters, and joins K-means groups with this cosine.
_USUAL_CLUSTERS, _ALIKE = 10, 0.9


def find_modules(
    result: xr.Dataset,
    method: str = "tight",
    *,
    clusters: int | None = None,
    start_k: int | None = None,
    min_size: int = 5,
    merge: float | None = 0.5,
    seed: int | None = None,
) -> xr.Dataset:
    """Group the significant genes into modules that hold together when the samples are resampled.

    By default the genes are divided in two, again and again, for as long as each division survives in the bootstrap's
    replicates. Each module is then one cluster. Given `clusters`, `start_k` or another `method`, the genes are
    clustered by their co-membership instead, and similar clusters are merged into modules.

    Parameters
    ----------
    result
        From `bootstrap`. Of a selection of its genes, the significant ones are clustered.
    method
        "tight" leaves the genes scattered that fit no stable group. "hierarchical", "kmeans" and "som" place all.
    clusters, start_k
        The number of clusters, and the first number of centres in the tight clustering of Tseng and Wong. The AFp
        paper's are 7 and 30.
    min_size
        The smallest module or tight cluster. No method runs on fewer genes.
    merge
        How alike two groups must be to be one module, from 0 to 1. A higher value gives more modules. With None, the
        genes are clustered, and each cluster is a module.
    seed
        The seed of the clustering; by default the result's.

    Returns
    -------
    xarray.Dataset
        The result with ``cluster``, ``module``, ``membership``, ``module_name``, ``module_pattern`` and
        ``module_stability``.

    Examples
    --------
    >>> import afdask
    >>> result = afdask.associate(cohort := afdask.simulate("IA", 0.6), refine=False)
    >>> afdask.find_modules(afdask.bootstrap(cohort, result, 5))["module"].dims
    ('gene',)
    """
    require_bootstrapped(result, "find_modules")
    require_choice("method", method, METHODS)
    clusters = None if clusters is None else require_whole("clusters", clusters, 1)
    start_k = None if start_k is None else require_whole("start_k", start_k, 1)
    if start_k is not None and method != "tight":
        raise InputError(f'start_k belongs to method="tight", but method is "{method}". Give clusters instead.')
    min_size = require_whole("min_size", min_size, 2)
    merge = None if merge is None else require_share("merge", merge)
    seed = require_whole("seed", int(result.attrs.get("seed") or 0) if seed is None else seed, 0)

    chosen = np.flatnonzero(result["significant"].values)
    agreement = agreement_of(result, chosen)
    if method != "tight":
        search = ""
    elif start_k is not None:
        search = "published"
    else:
        search = "dividing" if clusters is None and merge else "adaptive"
    cluster = module = np.zeros(chosen.size, np.int32)
    notices: list[str] = []
    with single_threaded():
        if chosen.size < min_size:
            notices.append(_too_few(chosen.size, min_size))
        elif search == "dividing" and merge:
            module, notices = _divided(result, chosen, agreement, min_size, merge)
            cluster = module
        else:
            random = np.random.default_rng([_RANDOM_STREAM, seed])
            rows, row_of_gene = embed(agreement, random)
            if method == "tight":
                tight = _search(agreement, clusters, start_k, min_size)
                labels, start_k = tight_clusters(rows, tight, random), tight.start_k
            else:
                k = clusters or alternatives.most_stable_k(rows, method, random)
                labels = alternatives.partition(rows, method, k, random)
            cluster = renumber(labels[row_of_gene])
            notices += _remarks(method, clusters, cluster, rows)
            module = cluster if merge is None else merge_clusters(agreement, cluster, merge)
        module = renumber(module)
        found = _with_modules(result, chosen, cluster, module, *stability(agreement, module))
    if not module.any() and not notices:
        notices.append("the significant genes form no stable cluster, so all are scattered.")
    if part := selection(result):
        notices.append(f"the result holds {part}, so only the {chosen.size:,} significant ones there were clustered.")
    earlier = [notice for notice in text_list(result.attrs.get("notices")) if not notice.startswith(_NOTICE)]
    # What was not given is 0 or empty, since netCDF has no None.
    return found.assign_attrs(
        cluster_method=method,
        cluster_count=clusters or 0,
        cluster_start_k=start_k or 0,
        cluster_search=search,
        cluster_min_size=min_size,
        cluster_merge=merge or 0.0,
        cluster_seed=seed if seed < 2**63 else str(seed),
        notices=earlier + [notify(_NOTICE + notice) for notice in notices],
    )


def _search(agreement: Agreement, clusters: int | None, start_k: int | None, min_size: int) -> Search:
    """Return the published search if `start_k` is given, and otherwise one that keeps uniform groups whole."""
    if start_k is not None:
        return Search(start_k, min_size, clusters, remainder=_PUBLISHED_REMAINDER)
    alike = _ALIKE ** (1 / agreement.sharpness)
    return Search((clusters or _USUAL_CLUSTERS) + LOWEST_K, min_size, clusters, alike=alike)


def _divided(
    result: xr.Dataset, chosen: Array, agreement: Agreement, min_size: int, merge: float
) -> tuple[Array, list[str]]:
    """Return the default modules of the `chosen` genes, and a notice if chance could account for whole groups."""
    pvalues, tested = result["pvalue"].values[chosen], genes_tested(result)
    own = zscores(result["evidence"].values[chosen], result["direction"].values[chosen])
    eligible = likely_true(pvalues, tested)
    module = divided_modules(own, agreement, eligible, min_size, merge)
    by_chance = chance_genes(module, pvalues, tested)
    module[by_chance] = 0
    if not module.any():
        by_chance |= ~eligible  # With no module left, the notice also counts the genes that were never placed.
    notice = f"{by_chance.sum():,} genes are left scattered, because false positives could form their groups by chance."
    return module, [notice] if by_chance.any() else []


def _too_few(genes: int, min_size: int) -> str:
    if not genes:
        return "no gene is significant, so there is nothing to cluster."
    count = "1 gene is" if genes == 1 else f"{genes} genes are"
    return f"only {count} significant, and clustering needs at least {min_size}."


def _remarks(method: str, wanted: int | None, cluster: Array, rows: Rows) -> list[str]:
    """Return notices for a clustering that could not be done as it was asked for."""
    remarks = []
    found = int(cluster.max())
    if len(rows) == 1:
        remarks.append("all significant genes have the same signed weights in every replicate: one cluster.")
    elif wanted is not None and found < wanted:
        cause = f" The co-membership matrix has only {len(rows)} distinct rows." if len(rows) < wanted else ""
        remarks.append(f"{wanted} clusters were asked for, and {found} found.{cause}")
    if method == "hierarchical" and cluster.size > alternatives.TREE_GENES:
        remarks.append(
            f"the tree was built on a random {alternatives.TREE_GENES:,} of the {cluster.size:,} significant "
            "genes, and the others joined the nearest cluster."
        )
    return remarks


def _with_modules(
    result: xr.Dataset, chosen: Array, cluster: Array, module: Array, membership: Array, module_stability: Array
) -> xr.Dataset:
    """Return the result with its modules. `cluster`, `module` and `membership` are given for the `chosen` genes."""
    by_gene = [np.zeros(result.sizes["gene"], kind) for kind in (np.int32, np.int32, np.float64)]
    by_gene[0][chosen] = renumber(cluster * (module > 0), within=module)
    by_gene[1][chosen], by_gene[2][chosen] = module, membership
    numbers = np.arange(1, module.max(initial=0) + 1)
    members, phenotypes = [chosen[module == number] for number in numbers], result["phenotype"].values
    patterns = np.array([consensus(result["signed_weight"].values[genes]) for genes in members])
    names = [
        short_name(pattern, result["evidence"].values[genes].mean(axis=0), phenotypes)
        for pattern, genes in zip(patterns, members, strict=True)
    ]
    added = variables(
        cluster=by_gene[0],
        module=by_gene[1],
        membership=by_gene[2],
        module_name=text_array(unique_names(names)),
        module_pattern=patterns.reshape(numbers.size, phenotypes.size),
        module_stability=module_stability,
    )
    return result.drop_dims("module_id", errors="ignore").assign_coords(module_id=numbers).assign(added)
