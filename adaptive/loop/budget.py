"""How the mesh and the fit share a target."""

from dataclasses import dataclass

from . import steering


@dataclass(frozen=True, kw_only=True)
class ErrorBudget:
    """The parts of a step's error, and what each should fall to.

    Attributes:
        target: the error at which the run ends.
        mesh, fit: the parts as they stand.
        share: of the target, is the mesh's unless the fit leaves more.
        power: the parts add up in this power.
        order: the error falls as this power of the energy error. For a goal it is 2.
        projection, reserve: a goal's error from the reduced basis, and the room kept for that.
        most_gain: the factor by which one step may lower the fit's energy error.
    """

    target: float
    mesh: float
    fit: float
    share: float
    power: int = 2
    order: int = 1
    projection: float = 0.0
    reserve: float = 0.0
    most_gain: float = steering.MOST_GAIN

    @property
    def aim(self) -> float:
        """The whole error to aim for."""
        return steering.AIM * self.target

    @property
    def is_mesh_within(self) -> bool:
        """Whether the run could end on this mesh."""
        return self.mesh <= self.aim

    @property
    def mesh_aim(self) -> float:
        return max(self.share * self.target, self._beside(self.fit) - self.projection)

    @property
    def needs_finer_mesh(self) -> bool:
        # The energy estimate of the mesh's part is blurred by a poor fit. A goal's is not.
        is_blurred = self.order == 1 and steering.MESH_LEAD * self.mesh <= self.fit
        bearable = min(steering.MESH_SLACK * self.mesh_aim, self.aim - self.reserve)
        return self.mesh > bearable and not is_blurred

    @property
    def last_fit_aim(self) -> float:
        """What the last mesh will leave for the fit."""
        left = self._beside(min(self.mesh, steering.MESH_SLACK * self.mesh_aim) + self.reserve)
        return max(left, self.reserve) or self._beside(self.share * self.target)

    @property
    def fit_aim(self) -> float:
        """The same for the next step. Work on a mesh that will be left is kept small."""
        last, reachable = self.last_fit_aim, self.fit / self.most_gain**self.order
        if reachable > last:  # One that is not the last may stop well short of that.
            reachable = max(reachable, self.most_gain / steering.MOST_GAIN * last)
        return max(last, reachable, 0.0 if self.is_mesh_within else self.mesh)

    def _beside(self, part: float) -> float:
        return remainder(self.aim, part, self.power)


def revised_aim(planned: float, aim: float, mesh: float) -> float:
    """Return the fit's aim, once the mesh's part has been measured within the step.

    The fit takes what is left if the run can end so. If not, it need only leave the mesh's
    indicators clear.
    """
    left = remainder(aim, mesh, 2)
    return (
        left if left >= steering.LEAST_LEFT * planned else max(planned, steering.COARSE_FIT * mesh)
    )


def remainder(whole: float, part: float, power: int) -> float:
    """Return what adds to ``part`` to give ``whole``, in this power."""
    return max(whole**power - part**power, 0.0) ** (1 / power)
