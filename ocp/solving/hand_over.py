"""Where the indirect method cannot finish, the direct one does, from the sweep's iterate.

The answer is verified like any other, but it is no longer a second opinion, and says so.
"""

import dataclasses

from ocp.direct.trust_region import solve_in_trust_regions
from ocp.model.compactness import only_by_products
from ocp.search.attempt import Attempt
from ocp.search.starts import Start
from ocp.solving.best_feasible import unexplained
from ocp.solving.descents import Descents
from ocp.verification.verdict import Verdict

HANDED_OVER = "the sweep could not finish, and handed its iterate to the direct method"


def is_needed(search: Descents) -> bool:
    attempt = search.attempt
    if search.request.method != "sweep" or search.unfinished or attempt.best is None:
        return False
    return unexplained(search)


def finish_by_collocation(search: Descents) -> str:
    assert search.attempt.best is not None
    iterate = search.attempt.best.trajectory
    starts = search.starts
    found = search.descend_directly(Start(iterate, near=True))
    if not (found.verified or found.refuted or only_by_products(search.system)):
        found = found.then(solve_in_trust_regions(search.system, search.run, starts, iterate))
    labelled = Attempt(_labelled(found.best), found.obstacle, feasible=_labelled(found.feasible))
    return search.add(labelled)


def _labelled(verdict: Verdict | None) -> Verdict | None:
    if verdict is None:
        return None
    scheme = f"{HANDED_OVER}: {verdict.extremal.scheme}"
    return dataclasses.replace(
        verdict, extremal=dataclasses.replace(verdict.extremal, scheme=scheme)
    )
