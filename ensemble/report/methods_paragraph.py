"""The paragraph on methods, for a paper."""

from collections.abc import Iterator

from ensemble.display import precision
from ensemble.storage import migrations
from ensemble.storage.manifest import Manifest, Role, samples_of
from ensemble.storage.saved_result import Saved
from ensemble.study.analyses import IN_TURN
from ensemble.study.analyses.analysis import Cited

_SAMPLERS = {
    "sobol": "a scrambled Sobol sequence",
    "lhs": "a Latin hypercube",
    "random": "simple random sampling",
    "grid": "a full grid",
}
_BOTH = "Tsit5 and Stable6, explicit Runge–Kutta methods of orders 5 and 6,"
_R0 = Cited(
    "R0 is the spectral radius of the next-generation matrix "
    "(van den Driessche and Watmough 2002).",
    ["van den Driessche and Watmough (2002). Mathematical Biosciences 180, 29–48."],
)
_PERIODIC_R0 = Cited(
    "R0 is the periodic one: the factor by which new infections must be divided for the monodromy "
    "matrix along the disease-free cycle to have spectral radius 1 (Bacaër and Guernaoui 2006; "
    "Wang and Zhao 2008).",
    [
        "Bacaër and Guernaoui (2006). Journal of Mathematical Biology 53, 421–436.",
        "Wang and Zhao (2008). Journal of Dynamics and Differential Equations 20, 699–717.",
    ],
)
_TOOLS = Cited(
    "The work rests on JAX, diffrax (Kidger 2021) and SALib (Herman and Usher 2017).",
    [
        "Kidger (2021). On Neural Differential Equations. PhD thesis, University of Oxford.",
        "Herman and Usher (2017). Journal of Open Source Software 2(9), 97.",
    ],
)


def describe(result: Saved) -> tuple[str, list[str]]:
    """The paragraph, and its references."""
    about = result.manifest
    cited = [Cited(text) for text in (_opening(about), *_draws(result), *_solving(about))]
    if any("@" not in output for output in about["outputs"]):  # as only reproduction numbers are
        cited.append(_PERIODIC_R0 if "period" in about["model"] else _R0)
    for analysis in IN_TURN:
        cited += analysis.how_it_was_done(result)
    cited.append(_TOOLS)
    references = sorted((source for x in cited for source in x.references), key=str.lower)
    if source := about["model"].get("source"):
        references.insert(0, source)
    return " ".join(x.sentence for x in cited), references


def _opening(about: Manifest) -> str:
    places = sum(not x["reason"] for x in about.get("districts", ())) or 1
    scenario = f", scenario {about['scenario']}," if about["scenario"] else ""
    return (
        f"The model {about['model']['name']}{scenario} was analysed with malaria-ensemble "
        f"{about['versions']['malaria-ensemble']} in double precision, in "
        f"{places * sum(job['draws'] for job in about['jobs'].values()):,} solves."
    )


def _draws(result: Saved) -> Iterator[str]:
    """Where the draws came from, and how many there are."""
    about, study = result.manifest, result.manifest["experiment"]
    constraints = " and ".join(study["constraints"])
    subject_to = f", subject to {constraints}" if constraints else ""
    only_sweeps = all(job["role"] == Role.SWEEP for job in migrations.jobs_of(about).values())
    if fit := study.get("fit"):
        observed = ", ".join(
            f"{name} as {how['model']} with {how['noise'].replace('_', ' ')} noise"
            for name, how in fit["observe"].items()
        )
        yield (
            f"The fit estimated {', '.join(fit['estimate'])} from "
            f"{len(result.tables['predictive']):,} observations ({observed}), with the ranges as "
            f"priors. The ensemble is {study['samples']:,} draws of the posterior (seed "
            f"{study['seed']}){subject_to}."
        )
    elif study.get("draws"):
        yield f"The ensemble is {study['samples']:,} draws that were given as a table."
    elif about["sampler"] and not only_sweeps:
        yield (
            f"Parameters were drawn by {_SAMPLERS[about['sampler']]} ({samples_of(about):,} base "
            f"samples, seed {study['seed']}){subject_to}."
        )
    wanted = study.get("precision")
    if wanted and precision.shortfalls(about, result.tables):
        yield f"A precision of ±{wanted:g} in the total indices was sought, and not reached."
    elif wanted:
        yield (
            f"The samples were doubled, from {study['samples']:,} to at most "
            f"{study['max_samples']:,}, until every total index had a 95 % interval within "
            f"±{wanted:g}."
        )
    if pairs := study.get("correlations"):
        listed = "; ".join(f"{pair}: {value:g}" for pair, value in pairs.items())
        yield f"Ranges were joined by a Gaussian copula ({listed})."
    for output, target in study.get("targets", {}).items():
        value = target["value"]
        wanted = f"the district's {value}" if isinstance(value, str) else f"{value:g}"
        yield (
            f"At the baseline and in each draw, {target['adjust']} was set between "
            f"{target['between'][0]:g} and {target['between'][1]:g} so that {output} is "
            f"{wanted}."
        )


def _solving(about: Manifest) -> Iterator[str]:
    """The solver, and the self-check."""
    study = about["experiment"]
    if start := about["model"].get("start"):
        former = ", ".join(f"{name} = {value}" for name, value in start.get("with", {}).items())
        yield (
            f"Each draw began {'on' if start['at'] == 'cycle' else 'at'} the stable {start['at']} "
            f"of the model as it was before time 0{', with ' if former else ''}{former}."
        )
    in_time = any("@" in output and "@equilibrium" not in output for output in about["outputs"])
    if in_time and not study.get("runs"):
        solver, stiff = study["solver"], "Rodas4"
        if solver.lower() == "auto":
            used = (entry["kernel"] for entry in about.get("kernels", []))
            solver = _BOTH if any("by Stable6" in kernel for kernel in used) else "Tsit5"
        if study.get("engine") == "diffrax":
            solver, stiff = f"diffrax's {solver}", "its Kvaerno5"
        yield (
            f"Trajectories were integrated by {solver} at a relative tolerance of "
            f"{study['rtol']:g}, and by {stiff} where that failed."
        )
    if (checked := about.get("accuracy")) and checked["draws"]:
        yield (
            f"Solving {checked['draws']:,} draws again more strictly changed no output by more "
            f"than a relative {checked['difference']:.1e}."
        )
        if count := checked.get("by_diffrax"):
            yield f"{count:,} of those were integrated by diffrax's own solver."
