import clarabel
import numpy as np
import pytest
import reference
from helpers import changed
from scipy import sparse

from dcvolt_gym import load_scenario
from dcvolt_gym.control.bound.plan import Bound
from dcvolt_gym.control.rollout import episode_metrics, play
from dcvolt_gym.sim.episode import episode_key
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.simulator import Simulator

SHORT, FAST = {"duration_s": 24, "unscored_s": 8}, {"cycle_s": 10}
SCENARIOS = {
    "overswing": changed("Overswing", timing=SHORT, site=FAST),
    "nothing unscored": changed("Campus", timing=SHORT | {"unscored_s": 0, "duration_s": 14}, site=FAST),
    "trip": changed(
        "Sensors", timing=SHORT, site=FAST, inverters={"trip": {"buses": [21], "start_s": 12, "duration_s": 5}}
    ),
    "tight PV": changed(
        "Solar", timing=SHORT, site=FAST, inverters={"ratings_mva": 1.3}, clouds={"clear_s": 2, "cover_s": 2}
    ),
}


def least_cost_by_qp(scenario, episode):
    """Clarabel on the whole episode, with a variable for every q and for every sample's excess at every bus."""
    steps, first, agents = int(scenario.timing.duration_s), int(scenario.timing.unscored_s), len(episode.q_start)
    idle = episode._replace(q_start=np.zeros(agents))
    open_loop = reference.simulate(scenario, idle, np.zeros((steps, agents)))[0][first:, :, 1:].ravel() - 1
    unbounded = scenario.model_copy(update={"inverters": scenario.inverters.model_copy(update={"step_limit": 99})})
    room = reference.simulate(unbounded, idle, np.ones((steps, agents)))[2].ravel()
    x = reference.shared_impedance(scenario.feeder, scenario.feeder.x)[1:, np.array(scenario.inverter_buses) - 1]
    rise = sparse.kron(sparse.eye(steps - first, steps, k=first), np.tile(x, (10, 1)))
    change = sparse.kron(sparse.eye(steps) - sparse.eye(steps, k=-1), sparse.eye(agents)).tocsr()[room > 0]
    start = np.r_[episode.q_start, np.zeros((steps - 1) * agents)][room > 0]
    scored = np.flatnonzero((np.arange(steps * agents) >= first * agents)[room > 0])
    spill, moves, own = sparse.eye(len(open_loop)), sparse.eye(len(start)), sparse.eye(steps * agents)

    # The variables are q, dq and the signed excess.
    rows = [[change, -moves, None], [rise, None, -spill], [-rise, None, spill]]
    rows += [[own, None, None], [-own, None, None], [None, moves, None], [None, -moves, None]]
    limits = np.r_[start, 0.05 - open_loop, 0.05 + open_loop, room, room, np.full(2 * len(start), 0.01)]
    weights = np.r_[np.zeros(len(room)), np.isin(np.arange(len(start)), scored), np.ones(len(open_loop))]
    options = clarabel.DefaultSettings()
    options.verbose = False
    cones = [clarabel.ZeroConeT(len(start)), clarabel.NonnegativeConeT(len(limits) - len(start))]
    hessian = sparse.diags(2e4 * weights, format="csc")
    solution = clarabel.DefaultSolver(hessian, 0 * weights, sparse.bmat(rows, "csc"), limits, cones, options).solve()
    assert str(solution.status) == "Solved"
    return np.sqrt(solution.obj_val / 1e4 / len(open_loop))


@pytest.mark.parametrize("name", SCENARIOS)
def test_replaying_the_bound_costs_what_an_independent_qp_solver_finds(name):
    simulator = Simulator(Plant(SCENARIOS[name]), 1)
    play(simulator, Bound(), 2)
    expected = least_cost_by_qp(SCENARIOS[name], simulator.episode(0))
    assert expected > 1e-5
    assert simulator.metrics()["cost"][0] == pytest.approx(expected, rel=1e-4)


def test_one_fixed_q_solves_the_papers_task():
    plant = Plant(load_scenario("SingleDC", duration_s=400))
    assert episode_metrics(plant, Bound(), "validation", 0, 1)["cost"][0] == 0


def test_relinearising_beats_the_linear_plan_on_ac(monkeypatch):
    plant = Plant(load_scenario("AC", duration_s=200))
    costs = []
    for rounds in (0, 4, 8):
        monkeypatch.setattr("dcvolt_gym.control.bound.plan.LINEARISATIONS", rounds)
        costs.append(episode_metrics(plant, Bound(), "validation", 0, 2)["cost"].mean())
    assert costs[1] < 0.5 * costs[0] and costs[1] == pytest.approx(costs[2], rel=0.01)


def test_the_taps_are_found_in_an_episode_that_costs_next_to_nothing():
    """There the problem for the taps is at its stiffest."""
    scenario = load_scenario("FieldTaps").model_copy(update={"episode_key": episode_key("test", 0, 23)})
    assert episode_metrics(Plant(scenario), Bound(), "test", 0, 1)["cost"] < 0.5e-4
