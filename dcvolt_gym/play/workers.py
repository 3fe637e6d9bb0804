"""Where policies are played: in this process, in others, or on a cluster."""

from dataclasses import dataclass, field

from dcvolt_gym.play.playing import Progress
from dcvolt_gym.play.time_limit import TimeLimit
from dcvolt_gym.support.workers import check_choice


@dataclass(frozen=True)
class Workers:
    """`jobs` and `scheduler` are as in `map_unordered`. `progress` counts trials."""

    jobs: int | None = 1
    scheduler: str | None = None
    progress: Progress = lambda done, total: None
    limit: TimeLimit = field(default_factory=TimeLimit)

    def __post_init__(self) -> None:
        check_choice(self.jobs, self.scheduler)
