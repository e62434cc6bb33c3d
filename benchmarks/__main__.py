"""Run the measurements, and print them as Markdown."""

import argparse
import os
import platform
from importlib import metadata

_PARTS = ["peers", "sweep", "scan", "mesh", "large", "countries", "optimisers", "scenarios"]
_PARTS += ["fit", "coverage", "prediction", "table", "studies", "commands"]


def main() -> None:
    # Before NumPy loads: every contestant gets one thread.
    os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1"))
    from benchmarks import against_peers, countries, fitting, numpy_sweep, scaling, studies
    from ocp.model.catalogue import paper_names

    papers = paper_names()
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=_PARTS, default=_PARTS)
    parser.add_argument("--problems", nargs="+", choices=papers, default=papers)
    parser.add_argument("--repeats", type=int, default=7)
    options = parser.parse_args()
    parts = {
        "peers": lambda repeats: against_peers.measure(options.problems, repeats),
        "sweep": lambda repeats: numpy_sweep.measure(options.problems, repeats),
        "scan": scaling.scan_points,
        "mesh": scaling.meshes,
        "large": scaling.large_model,
        "countries": countries.against_the_script,
        "optimisers": countries.optimisers,
        "scenarios": scaling.scenarios,
        "fit": fitting.times,
        "coverage": fitting.coverage,
        "prediction": fitting.prediction,
        "table": fitting.long_table,
        "studies": studies.times,
        "commands": scaling.commands,
    }
    packages = [
        "epiocp",
        "casadi",
        "numpy",
        "scipy",
        *["yapss", "gekko"] * ("peers" in options.only),
    ]
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in packages)
    print(
        f"{versions}; Python {platform.python_version()}, {platform.system()} {platform.machine()}"
    )
    for name in options.only:
        print(f"\n## {name}\n\n{parts[name](options.repeats)}", flush=True)


if __name__ == "__main__":
    main()
