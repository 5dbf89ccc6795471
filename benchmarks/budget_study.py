"""A budget over many districts of a two-state model, with 16 mixes and 256 draws."""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np

MODEL = """
states = { people = 0.2, mosquitoes = 0.02 }
start = { at = "equilibrium", with = { nets = 0, drugs = 0, spray = 0, larvicide = 0 } }
[parameters]
density = 2
size = 10000
nets = 0
drugs = 0
spray = 0
larvicide = 0
barrier = { value = 0.4, range = [0.2, 0.6] }
kill = { value = 0.5, range = [0.2, 0.8] }
net_price = { value = 4, range = [3, 5] }
drug_price = { value = 3, range = [1, 5] }
[definitions]
biting = "0.3 * (1 - nets * barrier)"
infections = "0.1 * density * (1 - 0.3 * larvicide) * biting * mosquitoes * (1 - people)"
cases = "discounted(size * infections, 0.03 / 365)"
spent = "discounted(size * 0.02 * drugs * drug_price * people, 0.03 / 365)"
[equations]
people = "infections - (0.01 + 0.02 * drugs) * people"
mosquitoes = "0.3 * biting * people * (1 - mosquitoes) - 0.12 * (1 + spray * kill) * mosquitoes"
[events.campaign]
at = [0, 1095]
add = { spent = "size * (nets * net_price + 3 * spray + 1.5 * larvicide)" }
"""
STUDY = """
model = "model.toml"
districts = "districts.csv"
samples = 256
combine = true
targets = {{ "people@0" = {{ value = "survey", adjust = "density", between = [0.01, 100] }} }}
economics = {{ cost = "spent@1825", burden = "cases@1825", budget = {budget} }}
[compare]
nothing = {{}}
nets = {{ nets = 1 }}
drugs = {{ drugs = 1 }}
spray = {{ spray = 1 }}
larvicide = {{ larvicide = 1 }}
"""


def write(folder, count):
    """The experiment file, for so many districts."""
    rng = np.random.default_rng(0)
    rows = (f"d{k},{rng.uniform(0.1, 0.7):.3f},{rng.integers(5000, 90000)}" for k in range(count))
    (folder / "districts.csv").write_text("\n".join(["district,survey,size", *rows]))
    (folder / "model.toml").write_text(MODEL)
    (folder / "study.toml").write_text(STUDY.format(budget=200_000 * count))
    return folder / "study.toml"


def allocating(folder):
    """The seconds that the finished study's allocation takes, with that of each draw and budget."""
    return float(subprocess.check_output([sys.executable, __file__, folder / "result"]))


def _allocate(root):
    from ensemble.storage.chunks import Chunks
    from ensemble.storage.manifest import district_folder, read_manifest
    from ensemble.study import decision, provenance, stakes

    manifest = read_manifest(root)
    plan, stores = provenance.plan_of(manifest), {}
    for number, district in enumerate(manifest["districts"]):
        own = read_manifest(folder := district_folder(root, number))
        stores[district["name"]] = {job: Chunks(folder, own, job) for job in plan.jobs}
    at_stake, start = stakes.gathered(plan, stores.items()), time.perf_counter()
    decision._within_budget(at_stake, plan.experiment.economics.budget, dict.fromkeys(stores, ""))
    return time.perf_counter() - start


if __name__ == "__main__":
    print(_allocate(Path(sys.argv[1])))
