"""The paragraph on methods, for a paper."""

from ensemble.display import precision
from ensemble.sensitivity.methods import TABLES
from ensemble.storage.manifest import samples_of
from ensemble.storage.saved_result import Saved

_SAMPLERS = {
    "sobol": "a scrambled Sobol sequence",
    "lhs": "a Latin hypercube",
    "random": "simple random sampling",
    "grid": "a full grid",
}
# By the table that shows the method was used: what was done, and where it is described.
_METHODS: dict[str, tuple[str, ...]] = {
    **{name: (t.sentence, t.reference) for name, t in TABLES.items() if t.sentence},
    "fit": (
        "The best fit was sought by SciPy from many starts with exact gradients, and has "
        "profile-likelihood limits. The posterior was sampled by emcee (Foreman-Mackey et al. "
        "2013), and judged by the rank-normalised R-hat and effective size (Vehtari et al. 2021).",
        "Foreman-Mackey, Hogg, Lang and Goodman (2013). "
        "Publications of the Astronomical Society of the Pacific 125, 306–312.",
        "Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021). Bayesian Analysis 16, 667–718.",
    ),
    "agreement": (
        "Rankings are compared by Spearman's and the top-down correlation (Iman and Conover 1987).",
        "Iman and Conover (1987). Technometrics 29, 351–357.",
    ),
}
_R0 = (
    "R0 is the spectral radius of the next-generation matrix "
    "(van den Driessche and Watmough 2002).",
    "van den Driessche and Watmough (2002). Mathematical Biosciences 180, 29–48.",
)
_PERIODIC_R0 = (
    "R0 is the periodic one: the factor by which new infections must be divided for the monodromy "
    "matrix along the disease-free cycle to have spectral radius 1 (Bacaër and Guernaoui 2006; "
    "Wang and Zhao 2008).",
    "Bacaër and Guernaoui (2006). Journal of Mathematical Biology 53, 421–436.",
    "Wang and Zhao (2008). Journal of Dynamics and Differential Equations 20, 699–717.",
)
_TOOLS = (
    "The work rests on JAX, diffrax (Kidger 2021) and SALib (Herman and Usher 2017).",
    "Kidger (2021). On Neural Differential Equations. PhD thesis, University of Oxford.",
    "Herman and Usher (2017). Journal of Open Source Software 2(9), 97.",
)


def describe(result: Saved) -> tuple[str, list[str]]:
    """The paragraph, and its references."""
    about = result.manifest
    study, model = about["experiment"], about["model"]
    scenario = f", scenario {about['scenario']}," * bool(about["scenario"])
    sentences = [
        f"The model {model['name']}{scenario} was analysed with malaria-ensemble "
        f"{about['versions']['malaria-ensemble']} in double precision, in "
        f"{sum(job['draws'] for job in about['jobs'].values()):,} solves."
    ]
    if fit := study.get("fit"):
        observed = ", ".join(
            f"{name} as {own['model']} with {own['noise'].replace('_', ' ')} noise"
            for name, own in fit["observe"].items()
        )
        sentences.append(
            f"The fit estimated {', '.join(fit['estimate'])} from "
            f"{len(result.tables['predictive']):,} observations ({observed}), with the ranges as "
            f"priors. The ensemble is {study['samples']:,} draws of the posterior (seed "
            f"{study['seed']})"
            + f", subject to {' and '.join(study['constraints'])}" * bool(study["constraints"])
            + "."
        )
    elif study.get("draws"):
        sentences.append(f"The ensemble is {study['samples']:,} draws that were given as a table.")
    elif about["sampler"] and set(about["jobs"]) - {"sweep"}:
        sentences.append(
            f"Parameters were drawn by {_SAMPLERS[about['sampler']]} ({samples_of(about):,} base "
            f"samples, seed {study['seed']})"
            + f", subject to {' and '.join(study['constraints'])}" * bool(study["constraints"])
            + "."
        )
    if wanted := study.get("precision"):
        sentences.append(
            f"The samples were doubled, from {study['samples']:,} to at most "
            f"{study['max_samples']:,}, "
            f"until every total index had a 95 % interval within ±{wanted:g}."
            if not precision.shortfalls(about, result.tables)
            else f"A precision of ±{wanted:g} in the total indices was sought, and not reached."
        )
    if pairs := study.get("correlations"):
        each = "; ".join(f"{pair}: {value:g}" for pair, value in pairs.items())
        sentences.append(f"Ranges were joined by a Gaussian copula ({each}).")
    for output, target in study.get("targets", {}).items():
        sentences.append(
            f"At the baseline and in each draw, {target['adjust']} was set between "
            f"{target['between'][0]:g} and {target['between'][1]:g} so that {output} is "
            f"{target['value']:g}."
        )
    if any("@" in text and "@equilibrium" not in text for text in about["outputs"]):
        solver, stiff = study["solver"], "Rodas4"
        if study.get("engine") == "diffrax":
            solver, stiff = f"diffrax's {solver}", "its Kvaerno5"
        sentences.append(
            f"Trajectories were integrated by {solver} at a relative tolerance of "
            f"{study['rtol']:g}, and by {stiff} where that failed."
        )
    if checked := about.get("accuracy"):
        sentences.append(
            f"Solving {checked['draws']:,} draws again more strictly changed no output by more "
            f"than a relative {checked['difference']:.1e}."
        )
        if count := checked.get("by_diffrax"):
            sentences.append(f"{count:,} of those were integrated by diffrax's own solver.")
    if compared := study.get("compare"):
        sentences.append(
            f"{len(compared)} scenarios were solved on the same draws. What one averts is the "
            f"output under {next(iter(compared))} less its own."
        )
    r0: tuple[str, ...] = _PERIODIC_R0 if "period" in model else _R0
    used = [r0] * any("@" not in text for text in about["outputs"])
    used += [_METHODS[name] for name in _METHODS if name in result.tables]
    references = [source for _, *sources in (*used, _TOOLS) for source in sources]
    own = [model["source"]] if model.get("source") else []
    return " ".join([*sentences, *(text for text, *_ in (*used, _TOOLS))]), own + sorted(
        references, key=str.lower
    )
