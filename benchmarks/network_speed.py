"""A generated three-phase feeder, played by the environments and by OpenDSS. benchmarks/speed.py times them."""

import tempfile
from pathlib import Path

import numpy as np

import dcvolt_gym
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.simulator import Simulator
from dcvolt_gym.support.arrays import Floats

SECONDS = 300
SAMPLES = 10  # power flows in each second
BASE_MVA = 10
TRUNK_KM, LOAD_KW, SITE_MW = 9.0, 4000.0, 3.0
INVERTERS = 8

HEAD = """New Circuit.generated basekv=12.47 pu=1.0 bus1=source mvasc3=250 mvasc1=260
New Linecode.three units=km rmatrix=[.21|.10 .22|.09 .10 .21] xmatrix=[.67|.31 .65|.24 .26 .66] cmatrix=[9|-3 9|-1 -2 9]
New Linecode.one nphases=1 units=km rmatrix=[.83] xmatrix=[.84] cmatrix=[7]
New Transformer.head buses=[source t0] kvs=[12.47 12.47] kvas=[10000 10000] xhl=0.1 %loadloss=0.01
New RegControl.head transformer=head winding=2 vreg=122 band=2 ptratio=60 ctprim=600 r=1 x=3 delay=15"""


def generated_script(sections: int) -> str:
    """An OpenDSS feeder with 10 nodes a section and 9 more, whose length and load do not depend on their number.

    A section is a span of the trunk, a three-phase spur and a single-phase lateral of four spans. One regulator is at
    the head, and three are midway.
    """
    rng, lines, kw = np.random.default_rng(0), [HEAD], LOAD_KW / sections / 5
    for k in range(1, sections + 1):
        start, phase = f"t{k - 1}", k % 3 + 1
        if k == sections // 2:
            for p in (1, 2, 3):
                lines += [
                    f"New Transformer.mid{p} phases=1 buses=[{start}.{p} mid.{p}] kvs=[7.2 7.2] kvas=[3000 3000]",
                    "~ xhl=0.1",
                    f"New RegControl.mid{p} transformer=mid{p} winding=2 vreg=123 band=2 ptratio=60 delay=30",
                ]
            start = "mid"
        lines += [
            f"New Line.t{k} {start} t{k} three {TRUNK_KM / sections} units=km",
            f"New Line.s{k} t{k} s{k} three {rng.uniform(0.1, 0.6)} units=km",
            f"New Load.s{k} bus1=s{k} conn={('wye', 'delta')[k % 2]} kv=12.47 kw={2 * kw} pf=0.92",
        ]
        buses = [f"t{k}.{phase}", *(f"l{k}_{span}.{phase}" for span in range(4))]
        for span in range(4):
            lines.append(f"New Line.l{k}_{span} {buses[span]} {buses[span + 1]} one {rng.uniform(0.1, 0.4)} units=km")
        for span, model in enumerate((1, 2, 5)):
            power = f"kw={kw * rng.uniform(0.5, 1.5)} pf=0.95 model={model}"
            lines.append(f"New Load.l{k}_{span} phases=1 bus1={buses[span + 2]} kv=7.2 {power}")
    lines += [f"New Capacitor.c bus1=t{2 * sections // 3} kv=12.47 kvar=900", "Set VoltageBases=[12.47]", "CalcV"]
    return "\n".join(lines)


def generated_scenario(sections: int, seconds: int = SECONDS) -> dcvolt_gym.Scenario:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "generated.dss")
        path.write_text(generated_script(sections), encoding="utf-8")
        feeder = dcvolt_gym.read_feeder(path)
    buses = [f"s{round(sections * k / INVERTERS)}" for k in range(1, INVERTERS + 1)]
    site = {"bus": buses[5], "profile": "h200", "cycle_s": 100, "peak_mw": SITE_MW, "low_ratio": 0.3}
    return dcvolt_gym.Scenario.model_validate(
        {
            "feeder": feeder,
            "physics": "ac",
            "base_mva": BASE_MVA,
            "band": (0.95, 1.05),
            "sites": [site],
            "inverters": {"buses": buses, "ratings_mva": 0.3, "start": "zero"},
            "timing": {"duration_s": seconds},
        }
    )


class OpenDSSReplay:
    """One episode with random actions, solved by OpenDSS with as little work as its Python interface allows.

    The loads are known beforehand, and set by index without rebuilding the matrix. Each solve starts from the last and
    may stop after one iteration. Controls are read once a second. The voltages are fetched, but not scored.
    """

    def __init__(self, sections: int, scenario: dcvolt_gym.Scenario) -> None:
        from dss import DSS

        simulator = Simulator(Plant(scenario), 1, keep_voltages=True)
        simulator.start_all(0)
        self.site_kw = (simulator.loads[0, 0] * BASE_MVA * 1000).tolist()
        self.kvar, voltages = [], []
        for action in np.random.default_rng(0).uniform(-1, 1, (scenario.timing.steps, 1, INVERTERS)):
            simulator.step(action)
            self.kvar.append((-simulator.q[0] * BASE_MVA * 1000).tolist())
            voltages.append(simulator.voltages[0].copy())
        self.ours = np.concatenate(voltages)

        self.engine = DSS.NewContext()
        self.circuit = circuit = self.engine.ActiveCircuit
        self.engine.Text.Commands(f"{generated_script(sections)}\nset maxcontroliter=100\nsolve")
        self.nominal_taps = [relay.TapNumber for relay in circuit.RegControls]
        self.first_device = circuit.Loads.Count + 1
        # The site's mean goes into the matrix, from which OpenDSS converges fastest.
        devices = [(scenario.sites[0].bus, np.mean(self.site_kw)), *((bus, 0) for bus in scenario.inverter_buses)]
        for number, (bus, kw) in enumerate(devices):
            self.engine.Text.Command = (
                f"New Load.device{number} bus1={bus} kv=12.47 kw={kw} pf=1 vlowpu=0 vminpu=0 vmaxpu=10"
            )
        self.engine.Text.Command = "set tolerance=1e-6 miniterations=1 maxiterations=100"
        circuit.Solution.SolveNoControl()

    def __call__(self) -> int:
        return len(self.play())

    def largest_difference(self) -> float:
        """From the simulator's voltages, in p.u., over every node and sample."""
        return float(np.abs(np.array(self.play()) - self.ours).max())

    def play(self) -> list[Floats]:
        circuit, solution, loads = self.circuit, self.circuit.Solution, self.circuit.Loads
        self._start()
        voltages, site_kw = [], iter(self.site_kw[1:])
        for second, kvars in enumerate(self.kvar, start=1):
            for index, kvar in enumerate(kvars, start=self.first_device + 1):
                loads.idx, loads.kvar = index, kvar
            loads.idx, solution.Seconds = self.first_device, second
            for sample in range(1, SAMPLES + 1):
                loads.kW = next(site_kw)
                if sample < SAMPLES:
                    solution.SolveNoControl()
                else:
                    solution.SolveSnap()
                    loads.idx = self.first_device
                voltages.append(circuit.AllBusVmagPu)
        return voltages

    def _start(self) -> None:
        circuit, loads = self.circuit, self.circuit.Loads
        circuit.CtrlQueue.ClearQueue()
        for relay, tap in zip(circuit.RegControls, self.nominal_taps, strict=True):
            relay.Reset()
            relay.TapNumber = tap
        for index in range(1, INVERTERS + 1):
            loads.idx, loads.kvar = self.first_device + index, 0.0
        loads.idx, loads.kW = self.first_device, self.site_kw[0]
        self.engine.Text.Commands("set sec=0 controlmode=static\nsolve\nset controlmode=time")
