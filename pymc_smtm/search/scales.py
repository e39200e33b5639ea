"""Scale parameters and ridges: the values along which the density's curvature changes most.

With T the third derivatives of the log density in whitened space, a value whose direction is v
scores the sum of the squares of T(v, ., .). That is large for the scale of a hierarchy, and for
the value that runs along a bent ridge.
"""

from functools import reduce

import numpy as np
from scipy import sparse

from pymc_smtm.search.density import Objective
from pymc_smtm.search.derivatives import GRAIN, Mask, Site, axis_rows, third_differences
from pymc_smtm.search.newton import Peak
from pymc_smtm.settings import Array, Index

#: Random directions along which the gradient's bend is measured, for 2 d evaluations each.
SAMPLES = 16
#: The length of a difference, in standard deviations: short enough to stay on a thin ridge.
STEP = 0.25
#: The most values that are ranked. A value's sources get only linear terms after so many.
MAX_NONLINEAR = 12
#: Along a thin ridge two values bend the density alike. The one that follows is nearly normal given
#: the other, so a value waits for any that it is coupled to with this many times its skew, and for
#: those with more skew if they pin it. A value that reaches its bound thus comes early, as it must.
FOLLOWING = 4.0
#: A skew is the largest at this many draws, since at the tip of a ridge it may happen to vanish.
SKEW_SAMPLES = 4
#: Rounding explains a third difference of this size.
NO_SKEW = 4 * GRAIN
#: A value is a scale if one of its standard deviations changes the others' log volume by this.
SQUEEZE = 0.5
#: A value runs along a ridge if, this many standard deviations out on a straight line, the density
#: has fallen the second number of times as far as a Gaussian. Groups in hierarchies gave 1 to 1.6.
#: Holding it must also leave less than the third share of the others' skew.
FAR, BENT, LEFT_OVER = 3.0, 2.0, 0.7
#: The most scales. Each costs a row of conditionals.
MAX_SCALES = 5
#: A value is not held if the held ones leave it less than this share of its spread. Each would pin
#: the other, and their marginals would miss the ends of the ridge that joins them.
PINNED = 0.65
#: A second difference over one width that is below this is no measure of a spread.
FLAT = 0.1


def rank_nonlinear(
    objective: Objective, peak: Peak, pattern: sparse.csr_array
) -> tuple[Index, Mask, Mask]:
    """Return the coupled values along which the curvature changes, the strongest first.

    Also tells which values are together normal given the others, and so are left out; and which
    merely follow another along a ridge.
    """
    site, root = Site(objective, peak.x, peak.lp, 1.0, objective.reach), peak.scale.full()
    offsets = peak.scale.apply(objective.rng.standard_normal((SAMPLES, len(root))))
    skews = _all_skews(site, offsets[:SKEW_SAMPLES], peak.scale.conditional(), pattern.sum(axis=1))
    normal, coupled = skews <= NO_SKEW, pattern.toarray() > 0
    candidates = coupled.any(axis=1) & ~normal
    followers = _following(root, skews, candidates & objective.logits)
    if not candidates.any():
        return np.zeros(0, np.intp), normal, followers

    places = STEP * np.vstack([0 * offsets[0], offsets, -offsets])
    rises = site.rises(places[:, None] + STEP * np.vstack([0 * offsets[0], root.T]))
    slopes = (rises[:, 1:] - rises[:, :1]) / STEP
    bends = slopes[1:].reshape(2, SAMPLES, -1).sum(axis=0) - 2 * slopes[0]
    bends, rows = np.where(np.isfinite(bends), bends, 0.0), root
    nonlinear: list[int] = []
    while candidates.any() and len(nonlinear) < MAX_NONLINEAR:
        sizes = ((rows @ bends.T) ** 2).sum(axis=1) / (rows**2).sum(axis=1)
        rivals = (coupled * skews * candidates).max(axis=1)
        leading = candidates & (rivals <= FOLLOWING * skews)
        leading &= ~_following(rows, skews, candidates & objective.logits)
        nonlinear.append(k := int(np.where(leading, np.nan_to_num(sizes), -1).argmax()))
        rows, candidates[k] = _holding(rows, k), False
    return np.array(nonlinear), normal, followers


def find_scales(
    objective: Objective, peak: Peak, pattern: sparse.csr_array, candidates: Mask, held: list[int]
) -> list[int]:
    """Return those `held`, and then the `candidates` that set the spread of others."""
    site, widths = Site(objective, peak.x, peak.lp, 1.0, objective.reach), peak.scale.conditional()

    def squeeze(k: int, rows: Array) -> float:
        """Move value `k` while the others follow it, and see how their widths change."""
        others = pattern.indices[pattern.indptr[k] : pattern.indptr[k + 1]]
        offset = STEP * rows @ rows[k] / np.linalg.norm(rows[k])
        steps = axis_rows(others, widths[others], len(widths))
        rises = site.rises(np.array([[offset], [-offset]]) + np.vstack([0 * offset, steps, -steps]))
        bends = rises[:, 1:].reshape(2, 2, -1).sum(axis=1) - 2 * rises[:, :1]
        changes = np.subtract(*np.log(FLAT + abs(bends))) / 2
        return abs(float(changes[np.isfinite(changes)].sum())) / 2 / STEP

    rows, scales = reduce(_holding, held, peak.scale.full()), [*held]
    left = np.flatnonzero(candidates & unpinned(peak, scales))
    while len(left) and len(scales) < min(MAX_SCALES, len(rows) - 1):
        squeezes = np.array([squeeze(k, rows) for k in left.tolist()])
        if not squeezes.max() > SQUEEZE:
            break
        scales.append(best := int(left[squeezes.argmax()]))
        rows, left = _holding(rows, best), left[(squeezes > SQUEEZE) & unpinned(peak, scales)[left]]
    return scales


def find_ridge(objective: Objective, peak: Peak, candidates: Mask, held: list[int]) -> int | None:
    """Return the one of the `candidates` that runs along a bent ridge, given those `held`.

    Holding it leaves the least skew in the others.
    """
    rows = reduce(_holding, held, peak.scale.full())
    free = np.flatnonzero(candidates & unpinned(peak, held))
    if not (len(free) and len(held) < min(MAX_SCALES, len(peak.x) - 1)):
        return None
    ways = rows[free] @ rows.T / np.linalg.norm(rows[free], axis=1, keepdims=True)
    site = Site(objective, peak.x, peak.lp, 1.0, objective.reach)
    falls = np.nan_to_num(-site.both_ways(FAR * ways), posinf=0.0)

    def regains(k: int) -> bool:
        """Skew falls fast too, but only off a ridge can the other values regain height."""
        end, across = (1 - 2 * falls[:, k].argmax()) * FAR * ways[k], _holding(rows, free[k]).T
        up, down = site.rises(end + STEP * np.stack([across, -across]))
        slopes = np.nan_to_num((up - down) / (2 * STEP), posinf=0.0, neginf=0.0)
        return bool(slopes @ slopes > FAR**2)

    bent = np.flatnonzero(falls.max(axis=0) > BENT * FAR**2 / 2).tolist()
    if not len(free := free[[*filter(regains, bent)]]):
        return None
    lines, offsets = STEP * objective.rng.standard_normal((2, SAMPLES, len(rows)))
    roots = [rows, *(_holding(rows, k) for k in free.tolist())]
    whole, *left = (third_differences(site, offsets @ r.T, lines @ r.T).mean() for r in roots)
    return int(free[np.argmin(left)]) if min(left) < LEFT_OVER * whole else None


def unpinned(peak: Peak, held: list[int]) -> Mask:
    """Tell for each value whether it is still free to move around `peak`, given those `held`."""
    spreads = np.linalg.norm(reduce(_holding, held, peak.scale.full()), axis=1)
    return spreads > PINNED * peak.scale.marginal()


def _following(root: Array, skews: Array, among: Mask) -> Mask:
    """Tell for each value `among` these whether those of them with more skew pin it."""
    order = np.flatnonzero(among)[np.argsort(-skews[among], kind="stable")]
    left, found = np.abs(np.diag(np.linalg.qr(root[order].T, mode="r"))), np.zeros_like(among)
    found[order] = left < PINNED * np.linalg.norm(root[order], axis=1)
    return found


def _holding(root: Array, index: int) -> Array:
    """Return a root of the covariance given one value, so that its mere followers rank low."""
    axis = root[index] / np.linalg.norm(root[index])
    return root - np.outer(root @ axis, axis)


def _all_skews(site: Site, offsets: Array, widths: Array, degrees: Index) -> Array:
    """Return each value's largest skew at the `offsets`.

    Each factor of a product is normal given the other, but the two together are not. So a value
    with no skew of its own gets that of moving it together with the less coupled such values.
    """

    def largest(at: Array, steps: Array) -> Array:
        # A wall counts only if every offset meets it. One may be the border of another mode.
        skews = third_differences(site, at, steps, wall=-1.0).max(axis=0)
        return np.asarray(np.abs(skews))

    found = largest(offsets[:, None], np.diag(widths))
    plain = [k for k in np.argsort(degrees, kind="stable") if degrees[k] and found[k] <= NO_SKEW]

    def joint(values: list[int]) -> float:
        steps = np.sign(offsets) * widths * np.isin(np.arange(len(widths)), values)
        return float(largest(offsets, steps))

    if len(plain) < 2 or joint(plain) <= NO_SKEW:
        return found
    together = plain[:1]
    for k in plain[1:]:
        found[k] = joint([*together, k])
        together += [k] * bool(found[k] <= NO_SKEW)
    return found
