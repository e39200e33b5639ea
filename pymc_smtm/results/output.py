"""Turning draws into what the installed ArviZ reads."""

import datetime
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from pymc_smtm.errors import SMTMWarning
from pymc_smtm.kernel.kernel import Kernel
from pymc_smtm.kernel.scale import Scale
from pymc_smtm.kernel.transition import ROW_EVALS
from pymc_smtm.kernel.warp import Warp
from pymc_smtm.results import statistics
from pymc_smtm.results.findings import Finding
from pymc_smtm.settings import Array
from pymc_smtm.targets.blobs import Blobs, gather, pick
from pymc_smtm.targets.schema import OLD_ARVIZ, Schema
from pymc_smtm.tuning.findings import Findings, Found

#: The group that holds a run's fitted sphere, its attribute for `Findings.direction`, and its
#: variable for the codes in `Findings.relations`.
SPHERE, UNBOUNDED, RELATIONS = "smtm_sphere", "unbounded_direction", "relations"
#: Its attribute for the number of a hierarchy's locals, which that sphere lacks.
SWEPT = "swept_values"
#: Its attribute that says why a run ended short of ``ess``: a line of message, and one of remedy.
SHORTFALL = "shortfall"
#: Its attributes for `Findings.improper_priors`, and for the names of the blobs, parted by slashes.
IMPROPER_PRIORS, BLOBS = "improper_priors", "blobs"
#: Its attribute for the evaluations of tuning, which every group has.
TUNING_EVALS = "tuning_evals"
#: A blob of this name that is an array also makes the group that ``arviz.loo`` reads.
POINTWISE = "log_likelihood"
#: Its attribute for `Findings.hole_detail`.
HOLE = "hole"
#: Its variables for the core of a `Scale`, with their first axes.
_CORE = {"left": "rank", "right": "rank", "matrix": "row"}
#: Its variables for the targets, sources and slopes of `Scale.links`.
_LINKS = {"link_target": "target", "link_source": "source", "link_slope": "coefficient"}

_VERSION = version("pymc-smtm")


@dataclass(frozen=True)
class Block:
    """Consecutive draws of all chains: their variables, their table of statistics, their blobs.

    A checkpoint also keeps the unconstrained `points`, unless the values are those.
    """

    tuning: bool
    values: Array
    table: Array
    points: Array | None = None
    blobs: Blobs = field(default_factory=dict)

    @property
    def draws(self) -> int:
        """How many each chain has."""
        return self.table.shape[1]

    def __getitem__(self, draws: slice) -> "Block":
        points = None if self.points is None else self.points[:, draws]
        blobs = pick(self.blobs, slice(None), draws)
        return Block(self.tuning, self.values[:, draws], self.table[:, draws], points, blobs)

    @classmethod
    def join(cls, blocks: Sequence["Block"]) -> "Block":
        """Lay blocks of one phase end to end. It has points if they all have."""
        points = [block.points for block in blocks if block.points is not None]
        return cls(
            blocks[0].tuning,
            np.concatenate([block.values for block in blocks], axis=1),
            np.concatenate([block.table for block in blocks], axis=1),
            np.concatenate(points, axis=1) if len(points) == len(blocks) else None,
            gather([block.blobs for block in blocks], lambda parts: np.concatenate(parts, axis=1)),
        )


def draws_of(blocks: Sequence[Block], tuning: bool, chains: int, schema: Schema) -> Block:
    """Return all the draws of one phase, which may be none."""
    values, table = (
        np.empty((chains, 0, n)) for n in (schema.layout.size, len(statistics.COLUMNS))
    )
    none = Block(tuning, values, table, None, blocks[0][:0].blobs if blocks else {})
    return Block.join([none, *(block for block in blocks if block.tuning == tuning)])


def build(
    schema: Schema,
    blocks: Sequence[Block],
    chains: int,
    kernel: Kernel,
    findings: Findings,
    keep_tuning: bool,
    data: Mapping[str, Mapping[str, Any]] | None = None,
    seconds: float | None = None,
    more: Mapping[str, xr.Dataset] | None = None,
    shortfall: Finding | None = None,
    entropy: Sequence[int] | None = None,
) -> Any:
    """Return a ``DataTree`` under ArviZ 1, and ``InferenceData`` before it.

    `data` holds groups of arrays that have no chains, and `more` holds finished groups. The seed
    is the `entropy` that ``random_seed`` came to.
    """
    groups = {}
    for tuning, prefix in [(False, ""), (True, "warmup_")][: 1 + keep_tuning]:
        block = draws_of(blocks, tuning, chains, schema)
        if block.draws or not tuning:
            stats, lead = statistics.of_table(block.table, sphere=True), ("chain", "draw")
            variables = schema.layout.split(block.values)
            shown = {name: array for name, array in variables.items() if name not in schema.hidden}
            groups[f"{prefix}posterior"] = schema.dataset(shown | block.blobs, lead)
            groups[f"{prefix}sample_stats"] = Schema(schema.layout).dataset(stats, lead)
        if not tuning and np.ndim(pointwise := block.blobs.get(POINTWISE, 0.0)) > 2:
            groups[POINTWISE] = schema.dataset({"data": pointwise}, ("chain", "draw"))
    for group, arrays in (data or {}).items():
        if OLD_ARVIZ and group == "observed_data":  # There, a lone observation gets an axis.
            arrays = {name: np.atleast_1d(array) for name, array in arrays.items()}
        if arrays:
            groups[group] = schema.dataset(arrays)
    groups |= {**(more or {}), SPHERE: _sphere(kernel, findings)}
    texts = {
        UNBOUNDED: findings.direction,
        IMPROPER_PRIORS: findings.improper_priors,
        HOLE: findings.hole_detail,
        BLOBS: "/".join(blocks[0].blobs if blocks else ()),
        SHORTFALL: shortfall and f"{shortfall.message}\n{shortfall.remedy}",
    }
    if kernel.expansion:
        groups[SPHERE].attrs[SWEPT] = len(kernel.expansion.slopes)
    groups[SPHERE].attrs.update({name: text for name, text in texts.items() if text})
    attrs = {
        "created_at": datetime.datetime.now(datetime.UTC).isoformat(),
        "inference_library": "pymc_smtm",
        "inference_library_version": _VERSION,
        "tuning_steps": sum(block.draws for block in blocks if block.tuning),
        TUNING_EVALS: int(sum(b.table[..., ROW_EVALS].sum() for b in blocks if b.tuning)),
    } | ({} if seconds is None else {"sampling_time": seconds})
    if entropy:
        attrs["random_seed"] = _words(entropy)
    for dataset in groups.values():
        dataset.attrs.update(attrs)
    if not OLD_ARVIZ:
        tree = xr.DataTree()  # from_dict would take twice as long, a tenth of a short run.
        tree.children = {name: xr.DataTree(dataset) for name, dataset in groups.items()}
        return tree
    import arviz

    return arviz.InferenceData(**groups)


def _words(entropy: Sequence[int]) -> Any:
    """Return the same seed in words of 32 bits, as NumPy splits it, so that a file can hold it."""
    words = [
        n >> shift & 0xFFFFFFFF for n in entropy for shift in range(0, n.bit_length() or 1, 32)
    ]
    return np.array(words, np.int64)


def _sphere(kernel: Kernel, findings: Findings) -> xr.Dataset:
    sphere = kernel.mixture.main.affine
    variables: dict[str, Any] = {
        "loc": ("value", sphere.loc),
        "diag": ("value", sphere.scale.diag),
        "tail": sphere.tail,
        "step_size": kernel.step_size,
    }
    for name, axis in _CORE.items():
        if len(part := getattr(sphere.scale, name)):
            variables[name] = ((axis, "value"), part)
    if links := sphere.scale.links:
        variables["link_order"] = ("value", links.order)
        variables |= {name: ("link", links.terms[key].copy()) for name, key in _LINKS.items()}
    if pairs := [(pair.follower_code, pair.driver_code) for pair in findings.relations]:
        variables[RELATIONS] = (("relation", "role"), np.array(pairs))
    return xr.Dataset(variables)


def fitted_sphere(result: Any) -> dict[str, Any]:
    """Return the sphere that a run ended with, as options for a later run.

    After a run with a warp, it is the best sphere without one. After a run with several modes, it
    is the largest mode's, and a warning says so. A run that swept a hierarchy had no sphere over
    all its values, so it gives no options, and the later run tunes afresh. The later run still
    searches for modes, unless you add ``search=0``.

    Parameters
    ----------
    result : DataTree or InferenceData
        What `sample`, `sample_likelihood`, `sample_logp` or `load_checkpoint` returned.

    Returns
    -------
    dict
        ``loc``, ``scale`` (a vector, or a lower-triangular matrix), ``tail`` and ``step_size``.

    Examples
    --------
    >>> again = pymc_smtm.sample(model, **pymc_smtm.fitted_sphere(result))
    """
    sphere = getattr(result, SPHERE, None)
    if sphere is None:
        raise ValueError(
            f"This {type(result).__name__} holds no fitted sphere. Pass the whole result of "
            "pymc_smtm.sample, sample_likelihood, sample_logp or load_checkpoint; pm.sample does "
            "not keep one."
        )
    found = getattr(getattr(result, "sample_stats", None), "smtm_findings", 0)
    if sphere.attrs.get(SWEPT):
        return {}
    if np.any(np.asarray(found) & Found.LEAPING):
        warnings.warn(
            "This run had more than one mode, and its fitted sphere describes only the largest. A "
            "later run must search for the others again, so do not give it search=0 or tune=0.",
            SMTMWarning,
            stacklevel=2,
        )
    arrays: dict[str, Any] = {
        name: np.array(array.values) for name, array in sphere.data_vars.items()
    }
    scale = Scale.of(arrays["diag"])
    scale = replace(scale, **{name: arrays[name] for name in _CORE if name in arrays})
    if "link_order" in arrays:
        scale = replace(
            scale, links=Warp.linear(*(arrays[name] for name in ("link_order", *_LINKS)))
        )
    numbers = {name: float(arrays[name]) for name in ("tail", "step_size")}
    return {"loc": arrays["loc"], "scale": scale.factor(), **numbers}
