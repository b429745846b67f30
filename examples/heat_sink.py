"""How hot a heat sink's base gets, when its load, its cooling and its alloy are uncertain."""

from pathlib import Path

from scipy import stats

import adaptive
import fem

CHIP_AREA = 0.016**2
BASE_VOLUME = 0.044 * 0.04 * 0.005
AIR = 25.0  # °C

mesh = fem.Mesh.load(Path(__file__).with_name("heat_sink.msh"))  # in metres
conductivity = adaptive.AffineField(  # W/(m K)
    adaptive.Modes.from_subdomains(["fins"]),
    {"base": 390.0},
    laws={"alloy": stats.uniform(140, 80)},
)
load = adaptive.Random(lambda x, y: y[0] / CHIP_AREA, {"load": stats.norm(30, 3)})  # W
film = adaptive.Random(lambda x, y: y[0], {"film": stats.lognorm(0.2, scale=60)})  # W/(m² K)
# The rest of the underside has no condition, so it is insulated.
problem = adaptive.Problem(
    mesh, conductivity, source=0.0, dirichlet={}, neumann={"chip": load}, robin={"air": (film, AIR)}
)


def main(folder="output/heat_sink"):
    result = adaptive.solve(problem, rtol=0.04)
    print(result.reason, f"It took {result.num_solves} solves.")

    temperature = result.surrogate.integral("base", weight=1 / BASE_VOLUME)
    print("Quantiles of the base's mean temperature, in °C:")
    for level in (0.05, 0.5, 0.95, 0.99):
        print(f"  {level:4.0%}: {temperature.quantile(level):.1f}")
    print("Total Sobol indices:")
    for name, share in zip(temperature.names, temperature.sobol().total, strict=True):
        print(f"  {name}: {share:.3f}")
    result.report(folder)
    return result, temperature


if __name__ == "__main__":
    main()
